"""Checking a job's corrections, and fitting them in order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import ValidationError

from polytomo.corrections.checkpoints import StepMonitor, finished_steps
from polytomo.corrections.row_bands import bands_memory_mb
from polytomo.corrections.step import ORDER, Corrections, Fitting, step_class
from polytomo.errors import InputError, describe
from polytomo.fields import Strict
from polytomo.monitor import SILENT, Monitor
from polytomo.options import Correction
from polytomo.scan import Scan


def check_corrections(scan: Scan, requested: Sequence[Correction], calibration: Any = None) -> dict[str, Strict]:
    """Gives the settings of the requested corrections by name. Raises `InputError` if they do not suit the scan."""
    settings: dict[str, Strict] = {}
    for entry in requested:
        kind = step_class(entry.name)
        try:
            settings[entry.name] = kind.Settings.model_validate(entry.settings)
        except ValidationError as error:
            raise InputError(f"corrections: {entry.name}: {describe(error)}") from None
        kind.check(scan, settings[entry.name])
    if calibration is not None:
        if "hardening" in settings:
            raise InputError("corrections: the calibration corrects beam hardening, so leave `hardening` out")
        settings["calibrated"] = step_class("calibrated").Settings()
    return settings


def corrections_memory_mb(scan: Scan, requested: Sequence[Correction] = ()) -> float:
    """Gives the most memory that fitting the corrections and inspecting the data take, beside the open scan."""
    steps = check_corrections(scan, requested).items()
    return max([bands_memory_mb(scan), *(step_class(name).memory_mb(scan, settings) for name, settings in steps)])


def find_corrections(
    scan: Scan,
    requested: Sequence[Correction],
    views: np.ndarray,
    monitor: Monitor = SILENT,
    calibration: Any = None,
    needed: np.ndarray | None = None,
    materials: Sequence[str] = (),
    needed_rows: tuple[int, int] | None = None,
) -> Corrections:
    """Fits `beam` and the requested steps to `views`, the ones that the job uses. A calibration adds `calibrated`.

    If the job's tasks will read only the views `needed`, or the detector's rows from `needed_rows[0]` up to
    `needed_rows[1]`, faults of single views and pixels are sought only there.
    """
    settings = {"beam": Strict(), **check_corrections(scan, requested, calibration)}
    views, rows = np.asarray(views, np.int64), range(*needed_rows or (0, scan.shape[2]))
    needed = views if needed is None else np.asarray(needed, np.int64)
    names, saved = [name for name in ORDER if name in settings], monitor.load()
    found = finished_steps(saved)
    for done in range(len(found.steps), len(names)):
        part = monitor.part(done / len(names), (done + 1) / len(names))
        fitting = Fitting(
            scan, views, needed, rows, found, calibration, tuple(materials), StepMonitor(part, found, saved)
        )
        found, saved = Corrections((*found.steps, step_class(names[done]).fit(fitting, settings[names[done]]))), None
        StepMonitor(monitor, found).save(dict)
        part.progress(1, "corrections")
    return found
