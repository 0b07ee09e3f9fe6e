"""Logs of web servers, load balancers and Zeek, and any lines of words."""
