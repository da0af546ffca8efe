"""A small scan for the importers' tests, and ways to write, import and check it."""

import numpy as np
import pytest
import tifffile
import zarr

from polytomo.errors import InputError
from polytomo.importers import import_scan
from polytomo.importers.settings import parse_assignments

FRAMES = np.random.default_rng(0).integers(200, 900, (12, 5, 8)).astype(np.uint16)
ANGLES = np.arange(12) * 15 + 0.5
PARALLEL = ["geometry.beam=parallel", "geometry.detector.pixel_mm=0.25"]
BARE = [*PARALLEL, "angles_deg=0.5:180.5", "flat=1000"]


def imported(tmp_path, sources, assignments=()):
    sources = [tmp_path / source for source in (sources if isinstance(sources, list) else [sources])]
    notes = import_scan(sources, tmp_path / "out.zarr", parse_assignments(list(assignments)), overwrite=True)
    return zarr.open_group(tmp_path / "out.zarr", mode="r"), " ".join(notes)


def refusal(tmp_path, sources, assignments=()):
    with pytest.raises(InputError) as caught:
        imported(tmp_path, sources, assignments)
    assert not (tmp_path / "out.zarr").exists() and not list(tmp_path.glob(".polytomo*"))
    return str(caught.value)


def assert_is_the_scan(group, flat=1000, pixel=(0.25, 0.25)):
    assert np.array_equal(group["projections"][0], FRAMES)
    assert np.allclose(group["angles_deg"][:], ANGLES)
    assert group["flat"][:].mean() == flat
    assert group.attrs["polytomo"]["geometry"]["detector"]["pixel_mm"] == list(pixel)


def write_series(folder, name="img{}.tif", **options):
    folder.mkdir(exist_ok=True)
    for index, frame in enumerate(FRAMES, 1):
        path = folder / name.format(index)
        tifffile.imwrite(path.with_name(path.name.upper()) if index % 5 == 0 else path, frame, **options)
