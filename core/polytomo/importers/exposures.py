"""Applies the exposures that a source states to its flat and its dark.

A frame holds  dark(t) + exposure · beam · transmission,  where t is its exposure time. The scan's format has one dark
and one flat, so all frames are brought to the dark of the views' usual time, the flat frames to their usual exposure,
and `flat_scale` gets each view's exposure over that.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.source import Frames, Source

_SAME_EXPOSURE = 1e-4  # relative: the rounding of a stated value
_SAME_VOLTAGE = 0.02  # relative: it changes water's attenuation by about 0.5%
_NEGLIGIBLE_DARK = 0.005  # of the open beam
_DESCRIBED = {"time": "exposure time", "current": "current", "total": "exposure"}


def apply_exposures(source: Source, stated: dict[str, Any], settings: dict[str, Any]) -> None:
    """Change the source's frames and `stated` so that they allow for every stated exposure."""
    assert source.flat is not None
    _check_voltage(source)
    exposures = None if "flat_scale" in stated else _exposures(source.projections, source.flat, source.name)
    if exposures is None and _factors(source.projections, source.flat):
        source.not_applied.append("its own exposures, which flat_scale replaces")
    if source.dark is not None:
        flat_scale = 1.0 if exposures is None else float(np.median(exposures[0]))
        _bring_to_one_dark(source, stated.get("dark_is"), flat_scale)
    if exposures is None:
        return
    of_views, of_flats = exposures
    if isinstance(settings.get("flat"), dict):  # The air columns' flat is the mean over the views.
        of_views = of_views / of_views.mean()
    if _varies(of_flats):
        source.flat = rescaled(source.flat, 1 / of_flats, source.dark)
        source.notes.append("The flat frames differ in exposure, and are brought to their median.")
    if _varies(np.r_[1, of_views]):
        stated["flat_scale"] = of_views.tolist() if _varies(of_views) else float(f"{of_views[0]:.7g}")
        span = " to ".join(dict.fromkeys(f"{value:.4g}" for value in (of_views.min(), of_views.max())))
        causes = " and ".join(_DESCRIBED[name] for name in _factors(source.projections, source.flat))
        source.notes.append(f"flat_scale: {span}, from the stated {causes}; --set flat_scale= replaces that.")


def share_flat_scale(parts: list[Source]) -> None:
    """Give all bins the first one's `flat_scale`, and put what differs from it into their own frames."""
    shared = parts[0].stated.get("flat_scale", 1.0)
    for part in parts[1:]:
        own = part.stated.get("flat_scale", 1.0)
        if part.flat is None or np.array_equal(own, shared):
            continue
        ratios = np.divide(own, shared)
        part.flat = rescaled(part.flat, np.median(ratios), part.dark)
        if _varies(ratios):
            part.projections = rescaled(part.projections, np.median(ratios) / ratios, part.dark)
        part.stated["flat_scale"] = shared
        parts[0].stated["flat_scale"] = shared


def rescaled(frames: Frames, factors: Any, dark: Frames | None) -> Frames:
    """Return the frames with what they hold above the dark multiplied by one factor, or by one per frame."""
    offset = 0 if dark is None else dark.mean()[:, :]
    per_frame = np.broadcast_to(factors, frames.shape[1:2])[:, None, None]
    return frames.changed(lambda block, views: offset + (block.astype(np.float32) - offset) * per_frame[views])


def _varies(values: np.ndarray) -> bool:
    return bool(np.ptp(values) > _SAME_EXPOSURE * np.max(values))


def _factors(views: Frames, flat: Frames) -> list[str]:
    """Return the names of the stated quantities whose product is the exposure, in terms that both sides share."""
    if "total" in views.exposure and ("total" in flat.exposure or not flat.exposure.keys() & {"time", "current"}):
        return ["total"]
    return [name for name in ("time", "current") if name in views.exposure or name in flat.exposure]


def _exposures(views: Frames, flat: Frames, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each view's and each flat frame's exposure over the flat's median.

    Where only one side states a quantity, the other is taken to have had its median.
    """
    of_views = np.ones(views.shape[1])
    of_flats = np.ones(flat.shape[1])
    for name in _factors(views, flat):
        known = np.concatenate([frames.exposure[name] for frames in (views, flat) if name in frames.exposure])
        if not (np.isfinite(known) & (known > 0)).all():
            raise InputError(
                f"The {_DESCRIBED[name]} of some frames of {source} is missing or not above zero. Give each view's "
                "exposure over the flat's with --set flat_scale=FILE, or --set flat_scale=1 if they are all alike."
            )
        of_views *= views.exposure.get(name, np.median(known))
        of_flats *= flat.exposure.get(name, np.median(known))
    return of_views / np.median(of_flats), of_flats / np.median(of_flats)


def _bring_to_one_dark(source: Source, dark_is: str | None, flat_scale: float) -> None:
    """Make the dark that of the views' median time, and take from every other frame what its own time adds to it."""
    assert source.flat is not None and source.dark is not None
    dark_times = source.dark.exposure.get("time")
    view_times = source.projections.exposure.get("time")
    if view_times is None or not np.isfinite(view_times).all():
        return
    usual = np.median(view_times)
    if dark_times is None or not (dark_times > 0).all():
        dark_times = np.full(source.dark.shape[1], usual)
    mean = source.dark.mean()[:, :]
    if _varies(dark_times):
        centred = dark_times - dark_times.mean()
        weights = centred * len(centred) / (centred @ centred)
        per_time = rescaled(source.dark, weights, None).mean()[:, :]
        source.notes.append("The darks have several exposure times, so each frame gets the dark of its own.")
    elif dark_is == "current":
        per_time = mean / dark_times[0]
    else:
        doubt = mean.mean() * np.abs(view_times / dark_times[0] - 1).max()
        open_beam = flat_scale * (source.flat.mean()[:, :].mean() - mean.mean())
        if dark_is is None and doubt > _NEGLIGIBLE_DARK * open_beam:
            raise InputError(
                f"The darks of {source.name} have another exposure time than its views, and one time does not tell "
                "how a dark grows with it. Add --set dark_is=offset if it stays the same, or --set dark_is=current "
                "if it grows in proportion; or give darks of the views' time with --set dark=."
            )
        return

    def at_usual_time(frames: Frames, times: np.ndarray | None) -> Frames:
        if times is None or not _varies(np.r_[usual, times]):
            return frames
        return frames.changed(lambda block, views: block - per_time * (times[views, None, None] - usual))

    source.dark = replace(at_usual_time(source.dark, dark_times), exposure={})
    source.flat = at_usual_time(source.flat, source.flat.exposure.get("time"))
    source.projections = at_usual_time(source.projections, view_times)


def _check_voltage(source: Source) -> None:
    stacks = [frames for frames in (source.projections, source.flat) if frames is not None]
    kvp = np.concatenate([[], *(frames.exposure.get("kvp", []) for frames in stacks)])
    kvp = kvp[kvp > 0]
    if len(kvp) and np.ptp(kvp) > _SAME_VOLTAGE * kvp.max():
        source.cannot_apply("KVP", f"a tube voltage from {kvp.min():g} to {kvp.max():g} kV over the views and the flat")
