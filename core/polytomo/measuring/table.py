"""The figures of ROIs as one table, with a row per ROI and channel and a row per ROI and material."""

import csv
import io
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from polytomo.result.images import MATERIALS
from polytomo.result.reader import Result

COLUMNS = (
    "roi",
    "image",
    "channel",
    "unit",
    "voxels",
    "mean",
    "std",
    "snr",
    "mean_hu",
    "std_hu",
    "estimate",
    "standard_error",
    "result",
    "label",
    "patient_id",
    "study_date",
    "warnings",
)
_FORMULA_STARTS = ("=", "+", "-", "@")


def identity(result: Result, name: str) -> dict[str, str | None]:
    """Return the columns that tell one result's rows from another's."""
    subject = {key: result.subject.get(key) for key in ("patient_id", "study_date")}
    return {"result": name, "label": result.attributes.get("label"), **subject}


def as_csv(*study: Mapping[str, Any]) -> bytes:
    """Return the figures of some results, each joined with its `identity`, as one table.

    It is in UTF-8, with the byte order mark that Excel needs to read it as such.
    """
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(COLUMNS)
    for figures in study:
        shared = {key: figures.get(key) for key in ("result", "label", "patient_id", "study_date")}
        shared["warnings"] = " | ".join(figures["warnings"])
        writer.writerows([_as_text((row | shared).get(column)) for column in COLUMNS] for row in table_rows(figures))
    return file.getvalue().encode("utf-8-sig")


def table_rows(figures: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The rows, by column name. A figure that does not apply to a row is absent."""
    for name, roi in figures["rois"].items():
        shared = {"roi": name, "voxels": roi["voxels"]}
        if figures["image"] != MATERIALS:
            for index, channel in enumerate(figures["channels"]):
                values = {key: roi[key][index] for key in ("mean", "std", "snr")}
                values |= {f"{key}_hu": hu[index] for key, hu in roi.get("hu", {}).items()}
                yield shared | {"image": figures["image"], "channel": channel, "unit": figures["unit"]} | values
        for material, values in roi.get("materials", {}).items():
            yield shared | {"image": MATERIALS, "channel": material, "unit": "mg/mL"} | values


def _as_text(cell: Any) -> Any:
    """Puts an apostrophe before text that a spreadsheet would run as a formula, also in full-width characters."""
    runs = isinstance(cell, str) and unicodedata.normalize("NFKC", cell).lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if runs else cell
