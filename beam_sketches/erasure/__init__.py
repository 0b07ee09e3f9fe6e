"""Erasure requests: their lists, the items that each stands for, and a receipt of what they matched."""
