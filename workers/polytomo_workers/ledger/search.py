"""Finding rows by part of their name or id, in any case.

SQLite, and PostgreSQL in some locales, fold the case of ASCII letters only. So each row stores its text folded.
"""

import unicodedata

from sqlalchemy import ColumnElement, Table


def searchable(id: str, name: str | None) -> str:
    """Returns the value of a row's `search_text`."""
    return f"{id}\n{_fold(name or '')}"


def matching(table: Table, text: str) -> ColumnElement[bool]:
    return table.c.search_text.contains(_fold(text.strip()), autoescape=True)


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()
