"""The command line: flags become a job's spec, and its results become text and an exit code."""
