"""The two ways a command fails on purpose. Each is shown as a message, with no traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(Exception):
    """A user's file or argument is wrong (exit code 2)."""

    def __init__(self, cause: str, file: Path | str | None = None, field: str = "") -> None:
        super().__init__(cause, file, field)
        self.cause = cause
        self.file = file
        self.field = field

    def __str__(self) -> str:
        return ": ".join(str(part) for part in (self.file, self.field, self.cause) if part)


class DeliveryError(Exception):
    """The input was sound but the job could not be done (exit code 1)."""


@contextmanager
def located(file: Path | str | None = None, field: str = "") -> Iterator[None]:
    """Add to an `InputError` raised inside the block the file and field that led to it.

    Blocks nest: fields join with dots, and an error that already names a file (a price file that
    a config points to, say) becomes the cause.
    """
    try:
        yield
    except InputError as error:
        if error.file:
            raise type(error)(str(error), file, field) from error
        path = ".".join(part for part in (field, error.field) if part)
        raise type(error)(error.cause, file, path) from error
