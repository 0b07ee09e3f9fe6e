"""A mistake on the command line, which has an exit code of its own."""


class UsageError(ValueError):
    """The flags make no sense, alone or together."""
