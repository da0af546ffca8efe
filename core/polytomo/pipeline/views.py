"""Which of a scan's views and bins a job reads."""

import numpy as np

from polytomo.errors import InputError
from polytomo.geometry import Orbit
from polytomo.options import JobOptions
from polytomo.scan import Scan

FEWEST_VIEWS = 2


def selected_views(scan: Scan, options: JobOptions) -> np.ndarray:
    """Return the views that `views` and `view_step` select, in stored order."""
    return (np.array(options.views) if options.views else np.arange(scan.geometry.views))[:: options.view_step]


def split_views(scan: Scan, options: JobOptions) -> tuple[np.ndarray, np.ndarray]:
    """Return the views that are reconstructed from, and those that `hold_out` takes, evenly along the trajectory."""
    views = selected_views(scan, options)
    if not options.hold_out:
        return views, views[:0]
    count = max(1, round(options.hold_out * len(views)))
    held = np.isin(Orbit.of(scan.geometry[views]).order, ((np.arange(count) + 0.5) * len(views) / count).astype(int))
    return views[~held], views[held]


def used_views(scan: Scan, options: JobOptions) -> np.ndarray:
    """Return the views that are reconstructed from."""
    return split_views(scan, options)[0]


def published_bins(scan: Scan, options: JobOptions) -> list[int]:
    """Return the bins that the result holds."""
    return list(options.bins or range(scan.bins))


def check_views_and_bins(scan: Scan, options: JobOptions) -> None:
    """Raise `InputError` unless the scan has the views and bins that the options name, and enough views are left."""
    count = scan.geometry.views
    if options.views and options.views[-1] >= count:
        raise InputError(f"views names view {options.views[-1]}, but the scan has views 0 to {count - 1}")
    given = [name for name in ("views", "hold_out") if getattr(options, name)] + ["view_step"] * (options.view_step > 1)
    if given and len(selected_views(scan, options)) < FEWEST_VIEWS + bool(options.hold_out):
        raise InputError(f"with {' and '.join(given)}, fewer than {FEWEST_VIEWS} of the scan's {count} views are left")
    if (highest := max(published_bins(scan, options))) >= scan.bins:
        raise InputError(f"bins names bin {highest}, but the scan has bins 0 to {scan.bins - 1}")
