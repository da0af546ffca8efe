"""The errors that users see."""

from collections.abc import Iterable
from difflib import get_close_matches

from pydantic import ValidationError


class InputError(ValueError):
    """The scan, an option or a file that the user gave is at fault. The message names the cause."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A sentence for a name that is not among `known`, with the likeliest meant."""
    names = list(known)
    close = get_close_matches(str(name).lower(), names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"unknown {kind} {name!r}{hint}; known: {', '.join(names) or 'none'}"


def describe(error: ValidationError) -> str:
    """All of pydantic's findings in one line, each behind its place."""
    findings = []
    for item in error.errors():
        place = ".".join(str(part) for part in item["loc"])
        message = item["msg"].removeprefix("Value error, ")
        findings.append(f"{place}: {message}" if place else message)
    return "; ".join(findings)
