"""The ways in which input fails."""


class InputError(ValueError):
    """A file cannot be read. The message names the cause and, where there is one, the place."""


class MissingColumnError(InputError):
    """A file has no column of a name that it needs."""

    def __init__(self, message: str, role: str = "item") -> None:
        super().__init__(message)
        self.role = role


class BadRowError(InputError):
    """A row is no event. The rest of the file could be read without it."""


class RowError(InputError):
    """One row shows that the whole file is ambiguous, so setting the row aside would not help."""

    def __init__(self, cause: str, place: int = 0) -> None:
        super().__init__(cause)
        self.place = place


class LocatedError(InputError):
    """An error whose message names its file and row already."""


#: The name under which earlier releases raised it.
PlacedError = LocatedError


class NoItemError(TypeError):
    """A row has no item."""


class UsageError(ValueError):
    """The command's flags make no sense, alone or together."""
