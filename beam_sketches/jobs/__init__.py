"""The product's main jobs, which the command line and `bs.report` and `bs.query` both call.

A job takes a frozen spec and an observer. It writes the files that the spec names, returns its figures as
an Arrow stream, and prints nothing.
"""
