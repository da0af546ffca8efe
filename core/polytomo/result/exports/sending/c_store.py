"""Sends images to a storage SCP by C-STORE, over one association."""

import socket
from collections.abc import Iterable

from pydicom import Dataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom import AE, evt
from pynetdicom.association import Association
from pynetdicom.status import STATUS_SUCCESS, STATUS_WARNING, STORAGE_SERVICE_CLASS_STATUS, code_to_category

from polytomo.result.exports.sending.destination import CONNECT_TIMEOUT_S, DicomNode, SendError


def c_store(node: DicomNode, datasets: Iterable[Dataset], timeout_s: float) -> None:
    """Returns once the node has confirmed every image."""
    association = _associate(node, timeout_s)
    try:
        for stored, dataset in enumerate(datasets):
            try:
                status = association.send_c_store(dataset).get("Status")
            except RuntimeError:  # the association has ended since the last image
                status = None
            if status is None:
                raise SendError(f"{node} broke off, or gave no answer in {timeout_s:g} s, after {stored} images.")
            if code_to_category(status) not in (STATUS_SUCCESS, STATUS_WARNING):
                meaning = STORAGE_SERVICE_CLASS_STATUS.get(status, ("", "Unknown status"))[1]
                raise SendError(f"{node} refused image {stored + 1} with status 0x{status:04X}: {meaning}.")
    except BaseException:
        association.abort()
        raise
    association.release()


def _associate(node: DicomNode, timeout_s: float) -> Association:
    own, connected = AE(node.calling_ae), []
    own.connection_timeout = min(CONNECT_TIMEOUT_S, timeout_s)
    own.acse_timeout = own.dimse_timeout = timeout_s
    own.network_timeout = None  # an idle time-out would also count the time that we take to read the result
    own.add_requested_context(CTImageStorage, [ExplicitVRLittleEndian, ImplicitVRLittleEndian])

    def on_connection(event: evt.Event) -> None:
        connected.append(True)
        _tune(event.assoc.dul.socket.socket, timeout_s)  # type: ignore[union-attr]

    try:
        association = own.associate(
            node.host, node.port, ae_title=node.called_ae, evt_handlers=[(evt.EVT_CONN_OPEN, on_connection)]
        )
    except OSError as error:
        raise SendError(f"{node} cannot be reached: {error.strerror}.") from None
    if association.is_established:
        return association
    if association.is_rejected:
        reason = association.acceptor.primitive.reason_str  # type: ignore[union-attr]
        raise SendError(f"{node} rejected the association from {node.calling_ae} to {node.called_ae}: {reason}.")
    if association.rejected_contexts:
        raise SendError(f"{node} does not accept uncompressed CT images.")
    if connected:
        raise SendError(f"{node} gave no DICOM answer in {timeout_s:g} s.")
    raise SendError(f"{node} cannot be reached: the connection was refused or timed out.")


def _tune(connection: socket.socket | None, timeout_s: float) -> None:
    """Bounds a write to a node that has stopped reading, and spares each image the wait for a delayed ACK."""
    if connection is not None:
        connection.settimeout(timeout_s)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
