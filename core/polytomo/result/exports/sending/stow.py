"""Sends images to a DICOMweb service by STOW-RS, a batch per request."""

import json
import secrets
import time
from collections.abc import Iterable, Iterator

import httpx
from pydicom import Dataset

from polytomo.result.exports.dicom import encode
from polytomo.result.exports.sending.destination import CONNECT_TIMEOUT_S, DicomWebService, SendError

_BATCH_BYTES = 8 * 2**20  # bounds the sender's memory, and what a proxy must let through at once
_LONGEST_ANSWER_BYTES = 8 * 2**20  # an answer lists about half a kilobyte per image
_FAILED_SOP_SEQUENCE, _FAILURE_REASON = "00081198", "00081197"
_ADVICE = {
    401: " Check the user name and password in the URL.",
    403: " Check the user name and password in the URL.",
    404: " The URL must be the service's root, such as /dicom-web.",
    405: " The URL must be the service's root, such as /dicom-web.",
}


def stow(service: DicomWebService, datasets: Iterable[Dataset], timeout_s: float) -> None:
    """Returns once the service has confirmed every image. A redirect is an error, and is never followed."""
    timeout = httpx.Timeout(timeout_s, connect=min(CONNECT_TIMEOUT_S, timeout_s))
    with httpx.Client(auth=service.login, timeout=timeout, follow_redirects=False) as client:
        for batch in _batches(map(encode, datasets)):
            try:
                _check(service, *_post(client, service.studies_url, batch, timeout_s))
            except httpx.ConnectTimeout:
                raise SendError(f"{service} cannot be reached: the connection timed out.") from None
            except httpx.TimeoutException:
                raise SendError(f"{service} gave no answer in {timeout_s:g} s.") from None
            except httpx.ConnectError as error:
                raise SendError(f"{service} cannot be reached: {error}.") from None
            except (httpx.HTTPError, httpx.InvalidURL) as error:  # their texts may quote the URL or the answer
                raise SendError(f"{service} did not complete the request ({type(error).__name__}).") from None


def _batches(files: Iterable[bytes]) -> Iterator[list[bytes]]:
    batch: list[bytes] = []
    size = 0
    for file in files:
        if batch and size + len(file) > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
        batch.append(file)
        size += len(file)
    if batch:
        yield batch


def _post(client: httpx.Client, url: str, files: list[bytes], timeout_s: float) -> tuple[httpx.Response, bytes]:
    """The response and its body, which may be neither endless nor endlessly slow."""
    boundary = secrets.token_hex(16)
    opening = f"--{boundary}\r\nContent-Type: application/dicom\r\n\r\n".encode()
    body = b"".join([*(opening + file + b"\r\n" for file in files), f"--{boundary}--\r\n".encode()])
    headers = {
        "Content-Type": f'multipart/related; type="application/dicom"; boundary={boundary}',
        "Accept": "application/dicom+json",
    }
    with client.stream("POST", url, content=body, headers=headers) as response:
        answer, deadline = bytearray(), time.monotonic() + timeout_s
        for part in response.iter_bytes():
            answer += part
            if len(answer) > _LONGEST_ANSWER_BYTES or time.monotonic() > deadline:
                raise httpx.ReadTimeout("The answer does not end.")
        return response, bytes(answer)


def _check(service: DicomWebService, response: httpx.Response, answer: bytes) -> None:
    """Status 200 means that all was stored. Status 202 means that some images failed, or were stored with warnings."""
    status, reasons = response.status_code, _failure_reasons(answer)
    if 300 <= status < 400:
        raise SendError(f"{service} answered with a redirect ({status}), which is not followed. Give the final URL.")
    if reasons:
        raise SendError(f"{service} refused {len(reasons)} images with status 0x{reasons[0]:04X}.")
    if status not in (200, 202):
        raise SendError(
            f"{service} answered {status} {httpx.codes.get_reason_phrase(status)}.{_ADVICE.get(status, '')}"
        )
    if "html" in response.headers.get("Content-Type", "") or (status == 202 and reasons is None):
        raise SendError(f"{service} answered {status}, but did not confirm that it stored the images.")


def _failure_reasons(answer: bytes) -> list[int] | None:
    """The status of each image that failed; None if the answer is not DICOM JSON."""
    try:
        failed = json.loads(answer).get(_FAILED_SOP_SEQUENCE, {}).get("Value", [])
        return [int(item[_FAILURE_REASON]["Value"][0]) for item in failed]
    except (ValueError, LookupError, TypeError, AttributeError):
        return None
