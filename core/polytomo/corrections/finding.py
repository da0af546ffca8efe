"""Deciding a job's corrections, each on the data as the ones before it left them."""

from collections.abc import Sequence

import numpy as np

from polytomo.corrections.applying import Corrections
from polytomo.corrections.pixels import correct_pixels
from polytomo.corrections.settings import check_corrections
from polytomo.monitor import SILENT, Monitor
from polytomo.options import Correction
from polytomo.scan import Scan
from polytomo.scan.checking import scan_warnings


def find_corrections(
    scan: Scan, requested: Sequence[Correction], views: np.ndarray, monitor: Monitor = SILENT
) -> Corrections:
    """Judged on `views`, the ones that the job uses. The warnings include the scan's own."""
    settings = check_corrections(scan, requested)
    found = Corrections(warnings=scan_warnings(scan))
    if settings.pixels:
        found = correct_pixels(scan, found, settings.pixels, np.asarray(views, np.int64), monitor)
    return found
