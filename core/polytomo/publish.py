"""Make a file or folder appear whole or not at all."""

import fcntl
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from polytomo.errors import InputError

_EXPORTED = re.compile(r"series\d+/slice\d+\.dcm|\w+\.(nii|ome\.tif)")
_PREFIX, _SUFFIX = ".polytomo-", ".partial"  # of the hidden folders in which output is drafted


@contextmanager
def staged(path: str | os.PathLike[str], overwrite: bool = False, scan: bool = False) -> Iterator[Path]:
    """Yield a path that does not exist yet. What the block leaves there becomes `path`, once it is on the disk.

    `scan` says that a scan is written: nothing else may replace one.
    """
    target = Path(path).resolve()
    _sweep(target.parent)
    check_target(target, overwrite, scan)
    with _staging_folder(target.parent) as staging:
        draft, aside = staging / "new" / target.name, staging / "old" / target.name
        draft.parent.mkdir()
        aside.parent.mkdir()
        yield draft
        for entry in (*draft.rglob("*"), draft):
            sync(entry)
        check_target(target, overwrite, scan)
        if _is_zarr(target) and not _is_zarr(draft):
            raise InputError(f"{target} is a Zarr group, and only another can replace it. Choose another name.")
        _swap(draft, target, aside)
        sync(target.parent)


def check_target(target: Path, overwrite: bool, scan: bool = False) -> None:
    """Raise unless `target` may be written."""
    if target.is_mount() or target.resolve() == Path.cwd():
        raise InputError(f"{target} is a mount point or the working folder: give a name inside it.")
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if any(map(_is_scan, target.resolve().parents)) or (_is_scan(target) and not scan):
        raise InputError(f"{target} is a scan or a part of one, which cannot be made again. Choose another name.")
    if not overwrite:
        raise InputError(f"{target} already exists. Choose another name, or pass --overwrite.")
    if target.is_dir() and not _is_output(target):
        raise InputError(
            f"{target} is a folder that holds other things than a scan, a result or an export: it is not replaced."
        )


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))


def _is_scan(path: Path) -> bool:
    if not path.is_file():
        return _is_zarr(path) and (path / "projections").is_dir()
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(("projections/zarr.json", "projections/.zarray")) for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


def _is_output(folder: Path) -> bool:
    """Tell whether Polytomo wrote a folder: a mistyped path with --overwrite must not cost someone other work."""
    if _is_zarr(folder):
        return True
    sidecars = {volume.with_suffix(".json") for volume in folder.glob("*.nii")}
    files = (entry.relative_to(folder) for entry in folder.rglob("*") if entry.is_file() and entry not in sidecars)
    return all(_EXPORTED.fullmatch(file.as_posix()) for file in files) and len({*folder.glob("*.*")} - sidecars) <= 1


@contextmanager
def _staging_folder(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder beside the target, since a rename is atomic only within one file system.

    The folder is locked while it is in use. The system releases the lock if the process is killed.
    """
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, suffix=_SUFFIX, dir=parent))
    except OSError as error:
        raise InputError(f"Cannot write in {parent}: {error.strerror}.") from error
    try:
        with (folder / "unlocked").open("w") as lock:
            with suppress(OSError):  # on a file system without locks, the folder is never swept
                fcntl.flock(lock, fcntl.LOCK_EX)
                (folder / "unlocked").rename(folder / "lock")
            yield folder
    finally:
        _discard(folder)


def _sweep(parent: Path) -> None:
    """Remove the staging folders that killed processes have left in `parent`."""
    for folder in parent.glob(f"{_PREFIX}*{_SUFFIX}"):
        with suppress(OSError), (folder / "lock").open("r+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not folder.is_symlink() and folder.stat().st_uid == os.getuid():
                _discard(folder)


def _discard(staging: Path) -> None:
    """Remove a staging folder. If a swap was cut short, first put back the output that was to be replaced."""
    for old in staging.glob("old/*"):
        if (staging / "new" / old.name).exists() and not (staging.parent / old.name).exists():
            old.rename(staging.parent / old.name)
    shutil.rmtree(staging, ignore_errors=True)


def _swap(draft: Path, target: Path, aside: Path) -> None:
    if target.exists() and not (target.is_file() and draft.is_file()):
        target.rename(aside)
    draft.replace(target)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
