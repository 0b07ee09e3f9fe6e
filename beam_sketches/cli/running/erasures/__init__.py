"""--forget: the lists of items to erase, what they matched, and what they may have missed."""
