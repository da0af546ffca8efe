"""Whatever the exposures of the views, the flats and the darks, an imported scan reads the object's line integrals."""

import h5py
import numpy as np
import pytest
import tifffile
from pydicom import Dataset

from polytomo.scan import open_scan
from tests.unit.importers.sources import ANGLES, PARALLEL, imported, refusal
from tests.unit.importers.test_import_scanners import write_dicom

VIEWS = len(ANGLES)
TRUTH = np.random.default_rng(1).uniform(0, 1.5, (VIEWS, 5, 8))
BEAM = np.random.default_rng(2).uniform(0.9, 1.1, (5, 8)) * 100_000  # counts per second at a current of 1
DECAY = np.linspace(1.2, 0.8, VIEWS)
BY_HAND = [*PARALLEL, "angles_deg=0.5:180.5"]


def frames(seconds, current=1.0, line_integrals=0.0, offset=0, dark_per_second=0):
    seconds, current = (np.reshape(values, (-1, 1, 1)) for values in (seconds, current))
    counts = offset + seconds * (dark_per_second + current * BEAM * np.exp(-line_integrals))
    return np.rint(counts).astype(np.uint16)


def assert_reads_the_truth(tmp_path, sources, settings=()):
    notes = imported(tmp_path, sources, settings)[1]
    with open_scan(tmp_path / "out.zarr") as scan:
        assert np.abs(scan.read(range(VIEWS)).values - TRUTH).max() < 0.002
    return notes


def write_exchange(path, view_seconds, flat_seconds, stated, **dark):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = frames(view_seconds, 1, TRUTH, **dark)
        file["exchange/data_white"] = frames([flat_seconds] * 3, **dark)
        file["exchange/theta"] = ANGLES
        if dark:
            file["exchange/data_dark"] = frames([view_seconds] * 2, 0, **dark)
        file["measurement/instrument/detector/exposure_time"] = [view_seconds]
        for name, (value, unit) in stated.items():
            file.create_dataset(name, data=value).attrs.update({"units": unit} if unit else {})


@pytest.mark.parametrize(
    "stated",
    [
        {"measurement/instrument/detector/brightfield_exposure_time": ([0.1], "")},
        {"measurement/instrument/detector/exposure_time_flat": (100, "ms")},
        {"process/acquisition/flat_fields/flat_exposure_time": ([0.1], "s")},
    ],
)
def test_data_exchange_flats_of_another_exposure(tmp_path, stated):
    write_exchange(tmp_path / "a.h5", 0.13, 0.1, stated, offset=300)
    assert "flat_scale: 1.3, from the stated exposure time" in assert_reads_the_truth(tmp_path, "a.h5", PARALLEL)
    group, notes = imported(tmp_path, "a.h5", [*PARALLEL, "flat_scale=1"])
    assert (group.attrs["polytomo"]["flat_scale"], "which flat_scale replaces" in notes) == (1, True)


@pytest.mark.parametrize("same", ["Same", np.frombuffer(b"Same\0\0\0", np.int8)[None]])
def test_a_flat_exposure_that_was_switched_off_does_not_count(tmp_path, same):
    stated = {"flat_exposure_time": (0.02, ""), "different_flat_exposure": (same, "")}
    write_exchange(
        tmp_path / "a.h5", 0.13, 0.13, {f"process/acquisition/flat_fields/{k}": v for k, v in stated.items()}
    )
    assert_reads_the_truth(tmp_path, "a.h5", PARALLEL)


def test_a_flat_of_the_users_is_not_scaled_by_the_exposure_of_the_files_own(tmp_path):
    write_exchange(tmp_path / "a.h5", 0.13, 0.1, {"measurement/instrument/detector/exposure_time_flat": (0.1, "")})
    np.save(tmp_path / "flat.npy", 0.13 * BEAM)
    assert_reads_the_truth(tmp_path, "a.h5", [*PARALLEL, f"flat={tmp_path / 'flat.npy'}"])


def write_nexus(path, dark_seconds, flat_seconds, view_seconds, current=1.0, stated=(), **dark):
    """The frames are the darks, a flat, the views and another flat. `current` is the ring's, from the first flat on."""
    seconds = np.r_[dark_seconds, flat_seconds[0], np.broadcast_to(view_seconds, VIEWS), flat_seconds[1]]
    keys = np.r_[[2] * len(dark_seconds), 1, [0] * VIEWS, 1].astype(int)
    current = np.r_[[0] * len(dark_seconds), np.broadcast_to(current, VIEWS + 2)]
    line_integrals = np.zeros((len(keys), 5, 8))
    line_integrals[keys == 0] = TRUTH
    beams = {"mA": 300 * current, "": 300 * current, "counts": 1e6 * current * seconds}
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector.update(data=frames(seconds, current, line_integrals, **dark), image_key=keys, count_time=seconds)
        file["entry/sample/rotation_angle"] = ANGLES
        for name, unit in dict(stated).items():
            file.create_dataset(f"entry/{name}", data=beams[unit]).attrs["units"] = unit


@pytest.mark.parametrize(
    "stated",
    [{"instrument/source/current": "mA"}, {"control/data": "mA"}, {"control/data": ""}, {"control/data": "counts"}],
)
def test_nexus_times_with_a_ring_that_decays(tmp_path, stated):
    seconds = np.resize([0.2, 0.3], VIEWS)
    write_nexus(tmp_path / "a.nx", [], [0.1, 0.15], seconds, np.r_[1.25, DECAY, 0.75], stated)
    assert_reads_the_truth(tmp_path, "a.nx", PARALLEL)


@pytest.mark.parametrize("view_seconds", [0.3, 0.2 * DECAY])
def test_darks_of_two_times_give_every_frame_its_own(tmp_path, view_seconds):
    write_nexus(tmp_path / "a.nx", [0.1, 0.1, 0.3], [0.1, 0.1], view_seconds, offset=300, dark_per_second=4000)
    assert_reads_the_truth(tmp_path, "a.nx", PARALLEL)


@pytest.mark.parametrize(("kind", "dark"), [("offset", {"offset": 600}), ("current", {"dark_per_second": 6000})])
def test_a_dark_of_another_time_needs_to_be_explained(tmp_path, kind, dark):
    write_nexus(tmp_path / "a.nx", [0.1], [0.1, 0.1], 0.3, **dark)
    assert f"--set dark_is={kind}" in refusal(tmp_path, "a.nx", PARALLEL)
    assert_reads_the_truth(tmp_path, "a.nx", [*PARALLEL, f"dark_is={kind}"])


def test_a_faint_dark_of_another_time_is_no_obstacle(tmp_path):
    write_nexus(tmp_path / "a.nx", [0.1], [0.1, 0.1], 0.3, offset=20)
    assert_reads_the_truth(tmp_path, "a.nx", PARALLEL)


def test_a_current_that_was_lost_for_some_views_stops_the_import(tmp_path):
    write_nexus(tmp_path / "a.nx", [], [0.1, 0.1], 0.1, stated={"instrument/source/current": "mA"})
    with h5py.File(tmp_path / "a.nx", "r+") as file:
        file["entry/instrument/source/current"][5] = np.nan
    assert "--set flat_scale=1" in refusal(tmp_path, "a.nx", PARALLEL)
    assert_reads_the_truth(tmp_path, "a.nx", [*PARALLEL, "flat_scale=1"])


def test_bins_with_exposures_of_their_own_share_one_scan(tmp_path):
    stated = {"instrument/source/current": "mA"}
    write_nexus(tmp_path / "a.nx", [0.1], [0.1, 0.1], 0.1, offset=300)
    write_nexus(tmp_path / "b.nx", [0.2], [0.1, 0.1], 0.2, np.r_[1, DECAY, 1], stated, offset=300)
    assert_reads_the_truth(tmp_path, ["a.nx", "b.nx"], PARALLEL)
    assert_reads_the_truth(tmp_path, ["b.nx", "a.nx"], PARALLEL)


@pytest.mark.parametrize(
    "stating",
    [
        lambda ms, ma: {"ExposureTime": ms, "XRayTubeCurrent": ma, "Exposure": round(ms * ma / 1000)},
        lambda ms, ma: {"ExposureTimeInuS": 1000 * ms, "XRayTubeCurrentInuA": 1000 * ma},
        lambda ms, ma: {"ExposureInuAs": ms * ma},
    ],
)
def test_dicom_views_under_a_modulated_current(tmp_path, stating):
    for view, ma in enumerate(range(20, 20 + VIEWS)):
        write_dicom(tmp_path / f"raw/{view}.dcm", frames(0.2, ma / 25, TRUTH[view])[0], **stating(200, ma))
    write_dicom(tmp_path / "raw/flat.dcm", frames(0.1, 10 / 25)[0], ExposureTime=100, XRayTubeCurrent=10)
    assert_reads_the_truth(tmp_path, "raw", BY_HAND)


def test_a_dicom_run_states_its_time_as_a_sum_and_its_currents_by_frame(tmp_path):
    groups = [Dataset() for _ in DECAY]
    for group, current in zip(groups, DECAY, strict=True):
        group.FrameAcquisitionSequence = [Dataset()]
        group.FrameAcquisitionSequence[0].XRayTubeCurrentInmA = 25 * current
    run = {"ExposureTime": 200 * VIEWS, "XRayTubeCurrent": 25, "PerFrameFunctionalGroupsSequence": groups}
    write_dicom(tmp_path / "raw/run.dcm", frames(0.2, DECAY, TRUTH), **run)
    write_dicom(tmp_path / "raw/flat.dcm", frames(0.1)[0], ExposureTime=100, XRayTubeCurrent=25)
    assert_reads_the_truth(tmp_path, "raw", BY_HAND)


@pytest.mark.parametrize(
    "stating",
    [
        lambda ms: {"extratags": [(33434, "2I", 1, (ms, 1000), True)]},
        lambda ms: {"description": f"# Exposure_period 1 s\r\n# Exposure_time {ms / 1000:.7f} s", "metadata": None},
        lambda ms: {"ome": True, "metadata": {"Plane": {"ExposureTime": [ms], "ExposureTimeUnit": ["ms"]}}},
    ],
)
def test_tiff_images_that_state_their_times(tmp_path, stating):
    (tmp_path / "raw").mkdir()
    for view, ms in enumerate(np.resize([200, 250], VIEWS).tolist()):
        tifffile.imwrite(tmp_path / f"raw/{view}.tif", frames(ms / 1000, 1, TRUTH[view])[0], **stating(ms))
    tifffile.imwrite(tmp_path / "raw/flat.tif", frames(0.1)[0], **stating(100))
    assert_reads_the_truth(tmp_path, "raw", BY_HAND)


@pytest.mark.parametrize(
    ("heading", "usual", "unit"), [("flat_scale", 1, ""), ("Ring current (mA)", 300, ""), ("exposure", 100, " ms")]
)
def test_exposures_in_the_table_of_angles(tmp_path, heading, usual, unit):
    np.save(tmp_path / "a.npy", frames(0.1, DECAY, TRUTH))
    np.save(tmp_path / "flat.npy", 0.1 * BEAM)
    rows = [
        f"{angle},{usual * share}{unit},{3.5 * view}"
        for view, (angle, share) in enumerate(zip(ANGLES, DECAY, strict=True))
    ]
    (tmp_path / "log.csv").write_text("\n".join([f"angle,{heading},time (s)", *rows]))
    settings = [*PARALLEL, f"angles_deg={tmp_path / 'log.csv'}", f"flat={tmp_path / 'flat.npy'}"]
    assert_reads_the_truth(tmp_path, "a.npy", settings)
