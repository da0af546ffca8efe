"""Files up and down. Both go on from where a broken link left them, and both are verified by SHA-256."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import httpx

from polytomo.client.documents import ResultFiles, Upload
from polytomo.client.link import Link, ServiceError, checked

Show = Callable[[float, str], None]
_SMALLEST_PART, _LARGEST_PART = 8 << 10, 64 << 20
_BLOCK_BYTES = 1 << 20


def send_zip(link: Link, path: Path, show: Show) -> str:
    """Uploads a zip and returns its id. The service knows it by its checksum, so a new process resumes it too."""
    described = {"size": path.stat().st_size, "sha256": _sha256(path)}
    sender = _Sender(
        link, path, Upload.model_validate_json(link.ask("POST", "/v1/uploads", json=described).content), show
    )
    while sender.upload.offset < sender.upload.size:
        link.persist(sender.advance)
    return sender.upload.id


@dataclass
class _Sender:
    """Sends parts that shrink after a break and grow again, so that even a bad link gets some through."""

    link: Link
    path: Path
    upload: Upload
    show: Show
    part_bytes: int = _LARGEST_PART

    def advance(self) -> None:
        route, start = f"/v1/uploads/{self.upload.id}", self.upload.offset
        self.upload = Upload.model_validate_json(checked(self.link.http.get(route)).content)
        if self.upload.offset > start:
            return
        size = min(self.part_bytes, self.upload.size - start)
        self.part_bytes = max(_SMALLEST_PART, size // 4)
        headers = {"Upload-Offset": str(start), "Content-Length": str(size)}
        response = self.link.http.patch(route, content=self._blocks(start, start + size), headers=headers)
        if response.status_code != 409:  # The service was still storing the part that broke off.
            self.upload = Upload.model_validate_json(checked(response).content)
            self.part_bytes = min(_LARGEST_PART, 2 * size)

    def _blocks(self, start: int, stop: int) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.seek(start)
            for at in range(start, stop, _BLOCK_BYTES):
                self.show(at / self.upload.size, "upload")
                yield file.read(min(_BLOCK_BYTES, stop - at))


def fetch_result(link: Link, job: str, folder: Path, show: Show) -> None:
    files = ResultFiles.model_validate_json(link.ask("GET", f"/v1/jobs/{job}/files").content).items
    total, done = sum(file.size for file in files), 0
    for file in files:
        key = PurePosixPath(file.key)
        if key.is_absolute() or ".." in key.parts:
            raise ServiceError(f"The service lists a file outside the result: {file.key!r}.")
        show(done / total, "download")
        target = folder / key
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as sink:
            while sink.tell() < file.size:
                link.persist(partial(_fetch_more, link, f"/v1/jobs/{job}/result/{key}", sink))
        if _sha256(target) != file.sha256:
            raise ServiceError(f"The result's file {file.key} does not match its checksum.")
        done += file.size


def _fetch_more(link: Link, route: str, sink: BinaryIO) -> None:
    """Appends the rest of a file. A break after some bytes is progress, and does not use up the link's patience."""
    start = sink.tell()
    try:
        with link.http.stream("GET", route, headers={"Range": f"bytes={start}-"}) as response:
            sink.writelines(checked(response).iter_bytes())
    except httpx.TransportError:
        if sink.tell() == start:
            raise


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
