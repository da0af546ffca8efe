"""Sends images to a DICOMweb service by STOW-RS, a batch per request."""

import re
import secrets
from collections.abc import Callable, Iterable
from contextlib import closing

import httpx

from polytomo.result.exports.dicom import Instance
from polytomo.result.exports.sending import statuses
from polytomo.result.exports.sending.destination import DicomWebService
from polytomo.result.exports.sending.errors import Refusal, SendError
from polytomo.result.exports.sending.stow_answer import Answer, read_answer
from polytomo.web import REFUSING_STATUSES, NoAnswer, Poster

_BATCH_BYTES = 8 * 2**20  # bounds the sender's memory, and what a proxy must let through at once
_BATCH_IMAGES = 200  # bounds the time that the service needs for one answer
_LONGEST_ANSWER_BYTES = 8 * 2**20  # an answer lists about half a kilobyte per image
_TOO_LARGE = 413
_CHECK_LOGIN = " Check the URL's user name and password, or the token in its token_file."
_CHECK_ROOT = " The URL must be the service's root, such as /dicom-web."
_ADVICE = {401: _CHECK_LOGIN, 403: _CHECK_LOGIN, 404: _CHECK_ROOT, 405: _CHECK_ROOT}


def stow(
    service: DicomWebService, instances: Iterable[Instance], confirm: Callable[[Instance], None], timeout_s: float
) -> None:
    """Send the images in order, and call `confirm` for each that the service lists as stored."""
    with closing(Poster(service.studies, timeout_s)) as poster:
        batches = _Batches(service, poster, confirm)
        for instance in instances:
            batches.add(instance)
        batches.finish()


class _Batches:
    """Collects images into requests, whose size halves whenever the service finds one too large."""

    def __init__(self, service: DicomWebService, poster: Poster, confirm: Callable[[Instance], None]) -> None:
        self._service = service
        self._poster = poster
        self._confirm = confirm
        self._waiting: list[tuple[Instance, bytes]] = []
        self._most = _BATCH_IMAGES

    def add(self, instance: Instance) -> None:
        file = instance.file()
        self._most = min(self._most, max(1, _BATCH_BYTES // len(file)))
        self._waiting.append((instance, file))
        while len(self._waiting) >= self._most:
            self._send_next()

    def finish(self) -> None:
        while self._waiting:
            self._send_next()

    def _send_next(self) -> None:
        batch = self._waiting[: self._most]
        response, body = self._post([file for _, file in batch])
        if response.status_code == _TOO_LARGE and len(batch) > 1:
            self._most = len(batch) // 2
            return
        answer = read_answer(body)
        if answer is None or not (response.is_success or answer.failures):
            raise self._unconfirmed(response, body)
        self._settle([instance for instance, _ in batch], answer, response)
        del self._waiting[: len(batch)]

    def _post(self, files: list[bytes]) -> tuple[httpx.Response, bytes]:
        boundary = secrets.token_hex(16)
        opening = f"--{boundary}\r\nContent-Type: application/dicom\r\n\r\n".encode()
        parts = [part for file in files for part in (opening, file, b"\r\n")]
        headers = {
            "Content-Type": f'multipart/related; type="application/dicom"; boundary={boundary}',
            "Accept": "application/dicom+json",
        }
        try:
            return self._poster.post(b"".join([*parts, f"--{boundary}--\r\n".encode()]), headers, _LONGEST_ANSWER_BYTES)
        except NoAnswer as error:
            raise SendError(f"{self._service} {error}") from None

    def _settle(self, batch: list[Instance], answer: Answer, response: httpx.Response) -> None:
        """Confirm the images up to the first that failed. An answer that leaves any image out is not believed."""
        failures = [one for one in answer.failures if one.uid is None or not statuses.is_duplicate(one.status)]
        failed = {failure.uid for failure in failures}
        sent = {instance.uid for instance in batch}
        listed = sent & (answer.stored | {failure.uid for failure in answer.failures})
        if listed == sent and failed <= sent:
            for instance in batch:
                if instance.uid in failed:
                    break
                self._confirm(instance)
        if failures:
            worst = max(failures, key=lambda failure: statuses.is_lasting(failure.status))
            lasting = statuses.is_lasting(worst.status) or response.status_code == httpx.codes.BAD_REQUEST
            raise (Refusal if lasting else SendError)(
                f"{self._service} reported failures for a request of {len(batch)} images, with "
                f"{statuses.describe(worst.status)}.{self._quote(worst.comment, response)}"
            )
        if listed != sent:
            raise SendError(f"{self._service} confirmed only {len(listed)} of the {len(batch)} images in a request.")

    def _unconfirmed(self, response: httpx.Response, body: bytes) -> SendError:
        """Return the error for an answer that accounts for no image."""
        status = response.status_code
        answered = f"{self._service} answered {status} {httpx.codes.get_reason_phrase(status)}".rstrip()
        if httpx.codes.is_redirect(status):
            return SendError(f"{answered}. A redirect is not followed: give the final URL.")
        if response.is_success:
            return SendError(f"{answered}, but did not confirm that it stored the images. Is a login page in the way?")
        if status not in REFUSING_STATUSES:
            return SendError(f"{answered}.{_ADVICE.get(status, '')}")
        words = re.sub(r"<[^<>]*>", " ", body.decode(errors="replace"))
        return Refusal(f"{answered}{' to a single image' * (status == _TOO_LARGE)}.{self._quote(words, response)}")

    def _quote(self, comment: str, response: httpx.Response) -> str:
        return statuses.quote(self._service.studies.without_secrets(comment, response.request))
