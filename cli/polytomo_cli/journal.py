"""What a watcher has done with the scans of its folder, kept across restarts."""

import fcntl
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, PrivateAttr, ValidationError

from polytomo.errors import InputError
from polytomo.publish import staged


class Submission(BaseModel):
    scan: str  # its name in the folder, percent-encoded, since a file's name need not be text
    checksum: str
    job: str
    ended: bool = False


class Journal(BaseModel):
    """`submitted` and `refused` hold the stamp that each scan's files had then, by the scan's name."""

    polytomo_journal: Literal[1]
    submitted: dict[str, str] = {}
    refused: dict[str, str] = {}
    submissions: list[Submission] = []
    _path: Path = PrivateAttr()

    def save(self) -> None:
        with staged(self._path, overwrite=True) as draft:
            draft.touch(0o600)  # scans are often named after patients
            draft.write_text(self.model_dump_json(indent=1), encoding="utf-8")


def default_journal(folder: Path, url: str) -> Path:
    """Return a place in the user's own folders, since the watched one is the console's and may be read-only."""
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return state / "polytomo" / f"watch-{hashlib.sha256(os.fsencode(f'{folder} {url}')).hexdigest()[:16]}.json"


@contextmanager
def open_journal(path: Path) -> Iterator[Journal]:
    """Yield the journal at `path`, or a new one. Only one watcher at a time can hold it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = path.with_name(f"{path.name}.lock").open("w")
    except OSError as error:
        raise InputError(f"Cannot keep the journal {path}: {error.strerror}. Name another with --journal.") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            journal = Journal.model_validate_json(path.read_bytes()) if path.exists() else Journal(polytomo_journal=1)
        except BlockingIOError:
            raise InputError(f"Another watcher is already running with the journal {path}.") from None
        except ValidationError:
            raise InputError(
                f"{path} is damaged, or is no watcher's journal. Without it, only scans whose jobs the service no "
                "longer has are submitted again."
            ) from None
        journal._path = path
        yield journal
