"""Whether a scan's attributes and the shapes of its arrays make sense together. Each check yields what is wrong."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from polytomo.errors import InputError
from polytomo.geometry import Detector
from polytomo.physics import density, mass_attenuation
from polytomo.scan import limits
from polytomo.scan.attributes import Attributes, Scanner

Shapes = Mapping[str, tuple[int, ...]]
ARRAYS = ("projections", "angles_deg", "z_mm", "flat", "dark", "mask", "vectors", "reference")
_ANY_KEV = 60.0
_OVERLAP_PIXELS = 2  # Chips that are stated to abut may overlap this much once their places are fitted.
_POSES = ("angles_deg", "z_mm", "vectors")


def projection_faults(shape: tuple[int, ...] | None) -> Iterator[str]:
    if shape is None:
        yield "the array projections is missing"
        return
    if len(shape) != 4:
        yield f"projections has the shape {list(shape)}, but must have four axes: (bin, view, row, column)"
        return
    bins, _, rows, columns = shape
    most = {"bins": limits.BINS, "views": limits.VIEWS, "rows": limits.ROWS, "columns": limits.COLUMNS}
    for (axis, limit), side in zip(most.items(), shape, strict=True):
        if not 1 <= side <= limit:
            yield f"projections has the shape {list(shape)}: {side:,} {axis}, where the limits are 1 to {limit:,}"
            return
    if bins * rows * columns > limits.FRAME_VALUES or math.prod(shape) > limits.VALUES:
        yield (
            f"projections has the shape {list(shape)}, over the limit of {limits.FRAME_VALUES:,} values per view "
            f"or {limits.VALUES:,} in all"
        )


def shape_faults(shapes: Shapes) -> Iterator[str]:
    """Checks the other arrays' shapes against sound `projections`."""
    bins, views, rows, columns = shapes["projections"]
    for name, noun in (("angles_deg", "angles"), ("z_mm", "heights")):
        if len(shapes.get(name, ())) == 1 and shapes[name] != (views,):
            yield f"{name} has {shapes[name][0]:,} {noun}, but projections has {views:,} views"
        elif shapes.get(name, (views,)) != (views,):
            yield f"{name} has the shape {list(shapes[name])}, but must be (view) = [{views}]"
    if shapes.get("vectors", (views, 12)) != (views, 12):
        yield f"vectors has the shape {list(shapes['vectors'])}, but must be (view, 12) = [{views}, 12]"
    frame = (bins, rows, columns)
    for name in ("flat", "dark"):
        shape = shapes.get(name, frame)
        if shape != frame and not (
            len(shape) == 4 and (shape[0], *shape[2:]) == frame and 1 <= shape[1] <= limits.FRAMES
        ):
            yield (
                f"{name} has the shape {list(shape)}, but must be (bin, row, column) = {list(frame)}, "
                f"or (bin, frame, row, column) with 1 to {limits.FRAMES:,} frames"
            )
    if shapes.get("mask", frame) not in (frame, frame[1:]):
        yield f"mask has the shape {list(shapes['mask'])}, but must be {list(frame[1:])} or {list(frame)}"


def attribute_faults(attributes: Attributes, shapes: Shapes) -> Iterator[str]:
    """Checks what does not depend on the shape of `projections`."""
    if attributes.signal == "counts" and "flat" not in shapes:
        yield "the array flat is missing: a signal of counts needs the open beam's counts"
    if attributes.counters == "thresholds" and attributes.signal != "counts":
        yield f"counters is 'thresholds', which needs a signal of counts, not {attributes.signal}"
    if attributes.effective_kev is not None and attributes.spectrum is not None:
        yield "effective_kev and spectrum are both given: keep one of them"
    if attributes.volume and attributes.volume.grid.size > limits.VOXELS:
        yield f"volume.shape {list(attributes.volume.shape)} is over the limit of 8192³ voxels"
    if attributes.slabs is not None:
        yield from _slab_faults(attributes, shapes)
    elif "angles_deg" not in shapes and "vectors" not in shapes:
        yield "the array angles_deg is missing (or vectors, for free poses)"
    yield from _edge_faults(attributes)
    yield from _distance_faults(attributes.geometry, posed="vectors" in shapes)


def fit_faults(attributes: Attributes, shape: tuple[int, ...]) -> Iterator[str]:
    """Checks the attributes against sound `projections`."""
    bins, views, rows, columns = shape
    if attributes.slabs is not None and len(attributes.slabs) != views:
        yield f"slabs lists {len(attributes.slabs):,} stacks, but projections has {views:,}"
    if attributes.slabs is None and columns == 1:
        yield (
            f"projections has the shape {list(shape)}: one column, which sees no slice. "
            "The axes must be (bin, view, row, column), with the columns across the rotation axis"
        )
    if isinstance(attributes.flat_scale, tuple) and len(attributes.flat_scale) != views:
        yield f"flat_scale has {len(attributes.flat_scale):,} values, but projections has {views:,} views"
    for name in ("bins_kev", "effective_kev"):
        if (given := getattr(attributes, name)) is not None and len(given) != bins:
            yield f"{name} has {len(given)} entries, but projections has {bins} bins"
    scanner = attributes.geometry
    detector = scanner.detector
    if detector.tiles:
        yield from _tile_faults(detector.placed(rows, columns))
    half_width = columns * detector.pixel_mm[1] / 2 + abs(detector.offset_mm[1])
    if detector.shape == "arc" and 0 < (scanner.source_detector_mm or 0) < half_width / (math.pi / 2):
        yield "the arc detector reaches more than 90° from the central ray: check pixel_mm and source_detector_mm"


def spectrum_faults(attributes: Attributes) -> Iterator[str]:
    """Checks that the tube can be modelled. This loads the attenuation tables, so it is left to the full check."""
    if attributes.spectrum is not None:
        try:
            attributes.energies.weights()
        except InputError as error:
            yield f"spectrum: {error}"


def material_faults(attributes: Attributes) -> Iterator[str]:
    """Checks the slabs' materials and densities. This loads the attenuation tables, like `spectrum_faults`."""
    for index, stack in enumerate(attributes.slabs or ()):
        for layer in stack:
            try:
                density(layer.material) if layer.mg_ml is None else mass_attenuation(layer.material, _ANY_KEV)
            except InputError as error:
                yield f"slabs, stack {index}: {error}"


def pose_faults(poses: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Checks the values of `vectors`, or of `angles_deg` and `z_mm`."""
    for name, values in poses.items():
        wild = ~(np.abs(values) <= limits.LENGTH_MM).reshape(len(values), -1).all(axis=1)
        if wild.any():
            yield f"{name} is not a finite number within ±{limits.LENGTH_MM:g} at view {wild.argmax()}"
            return
    if "vectors" in poses:
        source, center, column_step, row_step = poses["vectors"].reshape(-1, 4, 3).transpose(1, 0, 2)
        edges = np.stack([source - center, column_step, row_step], axis=1)
        lengths = np.linalg.norm(edges, axis=2)
        flat = (np.abs(np.linalg.det(edges)) <= 1e-3 * lengths.prod(axis=1)) | (lengths.min(axis=1) < 1e-7)
        if flat.any():
            yield (
                f"vectors is no pose at view {flat.argmax()}: a step is zero, the two steps are parallel, "
                "or the source lies in the detector's plane"
            )
    elif "angles_deg" in poses and len(angles := poses["angles_deg"]) > 1 and np.ptp(angles) == 0:
        yield f"angles_deg holds the same angle, {angles[0]:g}°, for all {len(angles)} views: too few angles"


def _tile_faults(detector: Detector) -> Iterator[str]:
    tiles, order = "geometry.detector.tiles", "list the chips of the first rows in column order, then those of the next"
    heights = [{tile.rows or detector.rows for tile in run} for run in detector.chip_rows]
    tiled = sum(tile.columns for tile in detector.tiles)
    if tiled != detector.columns and all((tile.rows or detector.rows) == detector.rows for tile in detector.tiles):
        yield f"{tiles} hold {tiled} columns, but projections has {detector.columns}"
    elif tiled != len(heights) * detector.columns:
        yield f"{tiles} do not fill the {detector.columns} columns of projections in every row of chips: {order}"
    elif any(len(rows) > 1 for rows in heights):
        yield f"{tiles} that stand side by side must have the same rows: {order}"
    elif (stacked := sum(min(rows) for rows in heights)) != detector.rows:
        yield f"{tiles} hold {stacked} rows, but projections has {detector.rows}"
    elif len(heights) > 1 or any(tile.border_pixel_mm for tile in detector.tiles):
        unturned = replace(detector, roll_deg=0.0, tilt_deg=0.0, slant_deg=0.0)
        rises = [unturned.row_places(row) - unturned.row_places(row - 1) for row, _ in unturned.bands[1:]]
        steps = [np.diff(band.centres[:, 0]) for _, band in unturned.bands]
        if any(np.median(rise[:, 2]) <= 0 for rise in rises):
            yield f"{tiles} overlap in height: height_mm must rise from one row of chips to the next; {order}"
        elif any(step.min(initial=0) < -_OVERLAP_PIXELS * detector.pixel_mm[1] for step in steps):
            yield f"{tiles} overlap along a row: check center_mm and border_pixel_mm; {order}"


def _slab_faults(attributes: Attributes, shapes: Shapes) -> Iterator[str]:
    if attributes.signal != "counts":
        yield f"slabs needs a signal of counts, not {attributes.signal}"
    for name in ("bins_kev", "spectrum"):
        if getattr(attributes, name) is None:
            yield f"{name} is missing: a slab scan needs it"
    if poses := [name for name in _POSES if name in shapes]:
        yield f"slabs makes this a slab scan, which has no {' or '.join(poses)}: the slabs do not turn"


def _edge_faults(attributes: Attributes) -> Iterator[str]:
    edges = attributes.bins_kev or ()
    for index, (low, high) in enumerate(edges[: limits.BINS]):
        if low >= high:
            yield f"bins_kev gives bin {index} the edges [{low:g}, {high:g}], but low must be under high"
        elif attributes.spectrum and low >= attributes.spectrum.kvp:
            yield f"bins_kev starts bin {index} at {low:g} keV, which the spectrum's kvp does not reach"
    if attributes.counters == "thresholds" and any(below[0] >= above[0] for below, above in pairwise(edges)):
        yield "bins_kev must have rising low edges, since counters is 'thresholds'"


def _distance_faults(scanner: Scanner, posed: bool) -> Iterator[str]:
    if posed and scanner.beam != "cone":
        yield f"vectors are cone-beam poses, but geometry.beam is {scanner.beam!r}"
    if scanner.beam == "parallel" and scanner.detector.shape == "arc":
        yield "an arc detector is a cylinder about the source, and a parallel beam has no source"
    if posed or scanner.beam == "parallel":
        return
    to_axis, to_detector = scanner.source_axis_mm, scanner.source_detector_mm
    for name, distance in (("source_axis_mm", to_axis), ("source_detector_mm", to_detector)):
        if distance is None:
            yield f"geometry.{name} is missing: a {scanner.beam} beam needs it"
        elif distance < 1e-6:
            yield f"geometry.{name} is {distance:g}, but must be above 0"
    if to_axis and to_detector and 0 < to_detector < to_axis:
        yield (
            f"geometry.source_detector_mm ({to_detector:g}) is less than geometry.source_axis_mm ({to_axis:g}), "
            "which puts the detector before the axis: are the two distances swapped?"
        )
