"""Builds DICOM data sets, and fits numbers and users' text to the value representations."""

import unicodedata
from typing import Any

from pydicom import Dataset
from pydicom.uid import generate_uid
from pydicom.valuerep import format_number_as_ds

LONG_STRING = 64  # characters

Code = tuple[str, str, str]  # value, scheme, meaning


def item(**elements: Any) -> Dataset:
    """A data set of the given keywords. Those whose value is None are left out."""
    dataset = Dataset()
    for keyword, value in elements.items():
        if value is not None:
            setattr(dataset, keyword, value)
    return dataset


def coded(code: Code) -> list[Dataset]:
    """A code sequence of one item."""
    value, scheme, meaning = code
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def decimals(*numbers: float) -> list[str]:
    """Decimal strings of at most 16 characters, a limit that pydicom does not apply by itself."""
    return [format_number_as_ds(round(float(number), 12) + 0.0) for number in numbers]


def clean(value: object) -> str:
    """The text with spaces for control characters and for backslashes, which would start a second value."""
    letters = str(value or "")
    return "".join(" " if one == "\\" or unicodedata.category(one) in ("Cc", "Cs") else one for one in letters).strip()


def text(value: object, most: int = LONG_STRING) -> str:
    """A description, cut to `most` bytes of UTF-8, because some receivers count bytes instead of characters."""
    return clean(value).encode()[:most].decode(errors="ignore")


def uid(*seeds: object) -> str:
    """A UID that is always the same for the same seeds."""
    return generate_uid(entropy_srcs=[str(seed) for seed in seeds])
