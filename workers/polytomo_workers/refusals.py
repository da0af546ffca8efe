"""Why the pool turns a request down. The API gives each its status code."""

import errno
from collections.abc import Iterator

from polytomo.errors import InputError

_MOST_LETTERS = 4000


class NotFound(InputError):
    """There is no such thing, or it is another owner's."""


class Forbidden(InputError):
    """The operator does not allow it."""


class Conflict(InputError):
    """The thing is not in a state that allows it."""


class TooLarge(InputError):
    """Past a limit, or past the free space."""


class QueueFull(InputError):
    """Too many jobs wait."""


def storable(error: BaseException) -> str:
    """Returns an error's message as text that any database and any client can take."""
    return str(error).encode(errors="replace").decode().replace("\0", "?")[:_MOST_LETTERS]


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yields the error, and those that it was raised from."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def is_full_disk(error: BaseException) -> bool:
    return any(
        getattr(cause, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        or any(words in str(cause) for words in ("disk is full", "No space left on device", "StorageFull"))
        for cause in causes(error)
    )


def is_storage_fault(error: BaseException) -> bool:
    """Says whether a bucket or a mount failed, whatever the code between made of that."""
    faults = errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.ETIMEDOUT, errno.EHOSTDOWN
    return any(
        "obstore" in type(cause).__module__ or getattr(cause, "errno", None) in faults for cause in causes(error)
    )
