"""The work behind the commands: from flags and files to results."""
