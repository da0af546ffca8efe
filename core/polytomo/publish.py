"""Make a file or folder appear whole or not at all."""

import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from polytomo.errors import InputError

_EXPORTED = re.compile(r"series\d+/slice\d+\.dcm|\w+\.(nii|ome\.tif)")


@contextmanager
def staged(path: str | os.PathLike[str], overwrite: bool = False, scan: bool = False) -> Iterator[Path]:
    """Yield a path that does not exist yet. What the block leaves there becomes `path`, once it is on the disk.

    `scan` says that a scan is written: nothing else may replace one.
    """
    target = Path(path).resolve()
    check_target(target, overwrite, scan)
    workshop = _make_workshop(target)
    try:
        draft = workshop / "new" / target.name
        draft.parent.mkdir()
        yield draft
        for entry in (*draft.rglob("*"), draft):
            sync(entry)
        check_target(target, overwrite, scan)
        if _is_zarr(target) and not _is_zarr(draft):
            raise InputError(f"{target} is a Zarr group, and only another can replace it. Choose another name.")
        _swap(draft, target, workshop / "old")
        sync(target.parent)
    finally:
        shutil.rmtree(workshop, ignore_errors=True)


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
    """A mistyped path with --overwrite must not cost someone a folder of other work."""
    if _is_zarr(folder):
        return True
    files = (entry.relative_to(folder) for entry in folder.rglob("*") if entry.is_file())
    return all(_EXPORTED.fullmatch(file.as_posix()) for file in files) and len(list(folder.glob("*.*"))) <= 1


def _make_workshop(target: Path) -> Path:
    """A hidden folder beside the target: a rename is atomic only within one file system."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".polytomo-", suffix=".partial", dir=target.parent))
    except OSError as error:
        raise InputError(f"Cannot write in {target.parent}: {error.strerror}.") from error


def _swap(draft: Path, target: Path, aside: Path) -> None:
    if not target.exists() or (target.is_file() and draft.is_file()):
        draft.replace(target)
        return
    target.rename(aside)
    try:
        draft.rename(target)
    except BaseException:
        aside.rename(target)
        raise


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
