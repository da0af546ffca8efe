"""Files up and down. Both go on from where a broken link left them, and both are verified by SHA-256."""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from polytomo.client.documents import ResultFile, ResultFiles, Upload
from polytomo.client.link import Link, Refused, ServiceError, checked

Show = Callable[[float, str], None]
_PART_BYTES = 64 << 20
_BLOCK_BYTES = 1 << 20


def send_zip(link: Link, path: Path, show: Show) -> str:
    """Returns the upload's id. The service knows an unfinished upload by its checksum, so a new process resumes too."""
    described = {"size": path.stat().st_size, "sha256": _sha256(path)}
    upload = Upload.model_validate_json(link.ask("POST", "/v1/uploads", json=described).content)
    route = f"/v1/uploads/{upload.id}"

    def blocks(start: int, stop: int) -> Iterator[bytes]:
        with path.open("rb") as file:
            file.seek(start)
            for at in range(start, stop, _BLOCK_BYTES):
                show(at / upload.size, "upload")
                yield file.read(min(_BLOCK_BYTES, stop - at))

    def send_part() -> int:
        start = Upload.model_validate_json(checked(link.http.get(route)).content).offset
        stop = min(upload.size, start + _PART_BYTES)
        headers = {"Upload-Offset": str(start), "Content-Length": str(stop - start)}
        try:
            if start < stop:
                checked(link.http.patch(route, content=blocks(start, stop), headers=headers))
        except Refused as refusal:
            if refusal.status != 409:  # The service was still storing the part that broke off.
                raise
            return start
        return stop

    while link.persist(send_part) < upload.size:
        pass
    return upload.id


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
        link.persist(partial(_fetch_rest, link, f"/v1/jobs/{job}/result/{key}", file, target))
        if _sha256(target) != file.sha256:
            raise ServiceError(f"The result's file {file.key} does not match its checksum.")
        done += file.size


def _fetch_rest(link: Link, route: str, file: ResultFile, target: Path) -> None:
    with target.open("ab") as sink:
        if (start := sink.tell()) < file.size:
            with link.http.stream("GET", route, headers={"Range": f"bytes={start}-"}) as response:
                sink.writelines(checked(response).iter_bytes())


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
