"""What a receiver's status for an image means. C-STORE and STOW-RS share these codes."""

from pynetdicom.status import STATUS_SUCCESS, STATUS_WARNING, STORAGE_SERVICE_CLASS_STATUS, code_to_category

from polytomo.result.exports.dicom.elements import text

_DUPLICATES = (0x0111, 45070)  # the standard's, and the one of Azure's DICOM service
# Statuses that find fault with the image: its values, its UID or its class. All others may concern the receiver alone.
_LASTING = {0x0105, 0x0106, 0x0117, 0x0118, 0x0119, 0x0120, 0x0121, 0x0122}
_LASTING_RANGES = (range(0xA800, 0xAB00), range(0xC000, 0xD000))
_COMMENT_BYTES = 300


def is_duplicate(status: int) -> bool:
    return status in _DUPLICATES


def is_stored(status: int) -> bool:
    """Tell whether the status of a C-STORE says that the receiver holds the image, from now or from before."""
    return is_duplicate(status) or code_to_category(status) in (STATUS_SUCCESS, STATUS_WARNING)


def is_lasting(status: int) -> bool:
    """Tell whether the same image would be refused again."""
    return status in _LASTING or any(status in codes for codes in _LASTING_RANGES)


def describe(status: int) -> str:
    meaning = STORAGE_SERVICE_CLASS_STATUS.get(status, ("", ""))[1]
    return f"status 0x{status:04X}" + (f": {meaning}" if meaning else "")


def quote(comment: object) -> str:
    """Return a sentence with the receiver's own comment, on one line, or nothing if it made none."""
    words = text(" ".join(str(comment or "").split()), _COMMENT_BYTES)
    return f' It says: "{words}"' if words else ""
