"""A DICOM association that only stores CT images, on one socket and in the caller's thread.

pynetdicom encodes and decodes the messages. Its own associations are not used: their threads can lose a rejection or
a response, and they wait without end for a peer that sends a byte now and then.
"""

import io
import socket
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from pydicom import Dataset
from pydicom.uid import PYDICOM_IMPLEMENTATION_UID, UID, CTImageStorage, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom import build_context, pdu
from pynetdicom.dimse_messages import C_STORE_RQ, DIMSEMessage
from pynetdicom.dimse_primitives import C_STORE
from pynetdicom.pdu_primitives import A_ASSOCIATE

from polytomo.result.exports.dicom import Instance
from polytomo.result.exports.sending.destination import DicomNode
from polytomo.result.exports.sending.errors import Refusal, SendError
from polytomo.web import CONNECT_TIMEOUT_S, allowed_seconds

_APPLICATION_CONTEXT = UID("1.2.840.10008.3.1.1.1")
_SYNTAXES = [ExplicitVRLittleEndian, ImplicitVRLittleEndian]
_CONTEXT_ID = 1
_ACCEPT = 2  # this and the next four are types of protocol data units
_REJECT = 3
_DATA = 4
_RELEASE_REQUEST = 5
_ABORT = 7
_STORE_RESPONSE = 0x8001
_UNIT_HEADER = struct.Struct(">BxL")
_OFFERED_UNIT_BYTES = 16_384
_LONGEST_ANSWER_BYTES = 2**20
_FAREWELL_S = 5.0


class BrokenOff(SendError):
    """The node ended the association."""


class Association:
    """Making one connects and negotiates. Every exchange has a deadline."""

    def __init__(self, node: DicomNode, timeout_s: float) -> None:
        self._node = node
        self._timeout_s = timeout_s
        self._deadline = 0.0
        self._message_id = 0
        try:
            self._socket = socket.create_connection((node.host, node.port), min(CONNECT_TIMEOUT_S, timeout_s))
        except OSError as error:
            raise SendError(f"{node} cannot be reached: {error.strerror or 'the connection timed out'}.") from None
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._implicit, self._unit_bytes = self._negotiate()
        except BaseException:
            self._socket.close()
            raise

    def store(self, instance: Instance) -> Dataset:
        """Send an image, and return the response's command set, which holds its status."""
        self._message_id = self._message_id % 0xFFFF + 1
        request = C_STORE()
        request.MessageID = self._message_id
        request.AffectedSOPClassUID = CTImageStorage
        request.AffectedSOPInstanceUID = UID(instance.uid)
        request.DataSet = io.BytesIO(instance.data_set(self._implicit))
        message = C_STORE_RQ()
        message.primitive_to_message(request)
        with self._exchange(allowed_seconds(self._timeout_s, len(instance.pixels))):
            self._send(pdu.P_DATA_TF(part) for part in message.encode_msg(_CONTEXT_ID, self._unit_bytes))
            response = self._response()
            answered = response.CommandField, response.MessageIDBeingRespondedTo, type(response.Status)
            if answered != (_STORE_RESPONSE, self._message_id, int):
                raise ValueError("It is not the response to this request.")
            if (response.get("AffectedSOPInstanceUID") or instance.uid) != instance.uid:
                raise ValueError("It is the response for another image.")
        return response

    def release(self) -> None:
        """End the association in good order. Each image has its confirmation already, so a failure here is none."""
        with self._socket, suppress(SendError), self._exchange(min(_FAREWELL_S, self._timeout_s)):
            self._send([pdu.A_RELEASE_RQ()])
            self._receive()

    def abort(self) -> None:
        abort = pdu.A_ABORT_RQ()
        abort.source = abort.reason_diagnostic = 0
        with self._socket, suppress(OSError):
            self._socket.setblocking(False)
            self._socket.send(abort.encode())

    def _negotiate(self) -> tuple[bool, int]:
        """Return whether the node wants implicit VR, and the longest unit that it takes, or 0 for any."""
        node = self._node
        with self._exchange(self._timeout_s):
            self._send([_request(node)])
            kind, unit = self._receive()
            if kind == _REJECT:
                raise SendError(
                    f"{node} rejected the association from {node.calling_ae} to {node.called_ae}: {_reason(unit)}."
                )
            if kind != _ACCEPT:
                raise ValueError("It is neither an acceptance nor a rejection.")
            acceptance = pdu.A_ASSOCIATE_AC()
            acceptance.decode(unit)
            accepted = [context.transfer_syntax for context in acceptance.presentation_context if context.result == 0]
            if not accepted or accepted[0] not in _SYNTAXES:
                raise Refusal(f"{node} does not accept uncompressed CT images.")
            longest = acceptance.user_information and acceptance.user_information.maximum_length
            return accepted[0] == ImplicitVRLittleEndian, longest or 0

    @contextmanager
    def _exchange(self, seconds: float) -> Iterator[None]:
        """Give the block its deadline, and put whatever goes wrong in it into words."""
        self._deadline = time.monotonic() + seconds
        try:
            yield
        except SendError:
            raise
        except TimeoutError:
            raise SendError(f"{self._node} gave no answer in {self._timeout_s:g} s.") from None
        except OSError:
            raise BrokenOff(f"{self._node} broke off the association.") from None
        except Exception:  # the decoders raise many kinds on bytes that are not DICOM
            raise SendError(f"{self._node} gave an answer that is not valid DICOM. Is this its DICOM port?") from None

    def _send(self, units: Iterable[pdu.PDU]) -> None:
        encoded = b"".join(unit.encode() for unit in units)
        self._limit_wait()
        self._socket.sendall(encoded)

    def _response(self) -> Dataset:
        message = DIMSEMessage()
        received = 0
        while received < _LONGEST_ANSWER_BYTES:
            kind, unit = self._receive()
            if kind != _DATA:
                break
            received += len(unit)
            data = pdu.P_DATA_TF()
            data.decode(unit)
            if message.decode_msg(data.to_primitive()):
                return message.command_set
        raise ValueError("It is not a response.")

    def _receive(self) -> tuple[int, bytes]:
        """Return the type and the bytes of the next protocol data unit."""
        header = self._read(_UNIT_HEADER.size)
        kind, length = _UNIT_HEADER.unpack(header)
        if kind in (_RELEASE_REQUEST, _ABORT):
            raise ConnectionAbortedError
        if length > _LONGEST_ANSWER_BYTES:
            raise ValueError("It is too long.")
        return kind, header + self._read(length)

    def _read(self, count: int) -> bytes:
        received = b""
        while len(received) < count:
            self._limit_wait()
            if not (part := self._socket.recv(count - len(received))):
                raise ConnectionResetError
            received += part
        return received

    def _limit_wait(self) -> None:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self._socket.settimeout(left)


def _request(node: DicomNode) -> pdu.A_ASSOCIATE_RQ:
    context = build_context(CTImageStorage, list(_SYNTAXES))
    context.context_id = _CONTEXT_ID
    request = A_ASSOCIATE()
    request.application_context_name = _APPLICATION_CONTEXT
    request.calling_ae_title = node.calling_ae
    request.called_ae_title = node.called_ae
    request.presentation_context_definition_list = [context]
    request.maximum_length_received = _OFFERED_UNIT_BYTES
    request.implementation_class_uid = PYDICOM_IMPLEMENTATION_UID
    return pdu.A_ASSOCIATE_RQ(request)


def _reason(unit: bytes) -> str:
    rejection = pdu.A_ASSOCIATE_RJ()
    rejection.decode(unit)
    try:
        return rejection.reason_str
    except ValueError:
        return f"Reason {rejection.reason_diagnostic} from source {rejection.source}"
