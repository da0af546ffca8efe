"""Sends images to a storage SCP by C-STORE."""

from collections.abc import Callable, Iterable
from contextlib import suppress

from polytomo.result.exports.dicom import Instance
from polytomo.result.exports.sending import statuses
from polytomo.result.exports.sending.association import Association, BrokenOff
from polytomo.result.exports.sending.destination import DicomNode
from polytomo.result.exports.sending.errors import Refusal, SendError


def c_store(
    node: DicomNode, instances: Iterable[Instance], confirm: Callable[[Instance], None], timeout_s: float
) -> None:
    """Send the images in order, and call `confirm` for each that the node has stored.

    An association begins only when an image is ready. Nodes end associations that idle while a series is read, so one
    that ends after it has carried an image is replaced.
    """
    association = None
    try:
        for instance in instances:
            response = None
            if association is not None:
                with suppress(BrokenOff):
                    response = association.store(instance)
                if response is None:
                    association.abort()
            if response is None:
                association = Association(node, timeout_s)
                response = association.store(instance)
            if not statuses.is_stored(response.Status):
                kind = Refusal if statuses.is_lasting(response.Status) else SendError
                comment = statuses.quote(response.get("ErrorComment"))
                raise kind(f"{node} refused an image with {statuses.describe(response.Status)}.{comment}")
            confirm(instance)
    except BaseException:
        if association is not None:
            association.abort()
        raise
    if association is not None:
        association.release()
