"""Data Exchange, NeXus and HelTomo files."""

import h5py
import numpy as np
import pytest
import scipy.io

from tests.unit.importers.sources import (
    ANGLES,
    FRAMES,
    PARALLEL,
    assert_is_the_scan,
    imported,
    refusal,
)


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_data_exchange(tmp_path, axes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = FRAMES if axes == "theta:y:x" else FRAMES.transpose(1, 0, 2)
        file["exchange/data"].attrs["axes"] = axes
        file["exchange/data_white"] = np.full((3, 5, 8), 1000)
        file["exchange/theta"] = np.radians(ANGLES)
        file["exchange/theta"].attrs["units"] = "radians"
    assert "geometry.detector.pixel_mm" in refusal(tmp_path, "a.h5")
    group, notes = imported(tmp_path, "a.h5", PARALLEL[1:])
    assert_is_the_scan(group)
    assert "taken to be parallel" in notes


def test_nxtomo_with_flats_between_the_views(tmp_path):
    keys = np.array([2, 1, *[0] * 7, 1, 3, *[0] * 5])
    frames, angles = np.choose(keys, [0, 1000, 7, 60000])[:, None, None] + np.zeros((5, 8), int), np.zeros(len(keys))
    frames[keys == 0], angles[keys == 0] = FRAMES, ANGLES
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = frames
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector.update(
            data=h5py.ExternalLink("frames.h5", "/data"), image_key=keys, x_pixel_size=25e-5, y_pixel_size=250
        )
        detector["x_pixel_size"].attrs["units"], detector["y_pixel_size"].attrs["units"] = "m", "micron"
        file["entry0000/sample/rotation_angle"] = angles
        file["entry0000/data/data"] = h5py.SoftLink(detector.name + "/data")
        file["entry0000/data/image_key"] = detector["image_key"]
    (tmp_path / "frames.h5").rename(tmp_path / "away.h5")
    assert "frames.h5" in refusal(tmp_path, "a.nxs")
    (tmp_path / "away.h5").rename(tmp_path / "frames.h5")
    group, _ = imported(tmp_path, "a.nxs")
    assert_is_the_scan(group)
    assert group["dark"][:].mean() == 7


def test_heltomo_cone_and_sources_that_disagree(tmp_path):
    for name, distance in (("a.mat", 400), ("b.mat", 410)):
        parameters = {"angles": ANGLES, "distanceSourceOrigin": distance, "distanceSourceDetector": 550}
        parameters |= {"pixelSize": 0.05, "pixelSizePost": 0.2}
        scipy.io.savemat(
            tmp_path / name, {"CtData": {"sinogram": FRAMES.transpose(2, 0, 1) / 512, "parameters": parameters}}
        )
    assert "differ in geometry.source_axis_mm" in refusal(tmp_path, ["a.mat", "b.mat"])
    group, _ = imported(tmp_path, "a.mat")
    assert np.array_equal(group["projections"][0], FRAMES / 512)
    assert group.attrs["polytomo"]["geometry"]["detector"]["pixel_mm"] == [0.2, 0.2]


def write_nexus(path, values, attributes=None):
    """Each value is a dataset below the entry, or a pair of it and its attributes."""
    frames = np.concatenate([np.full((1, 5, 8), 1000), FRAMES])
    usual = {"instrument/detector/data": frames, "instrument/detector/image_key": [1] + [0] * 12}
    usual["sample/rotation_angle"] = np.radians([0, *ANGLES]), {"units": "radian"}
    usual |= {f"instrument/detector/{axis}_pixel_size": (250, {"units": "µm"}) for axis in "xy"}
    with h5py.File(path, "w") as file:
        file.create_group("entry").attrs.update(attributes or {})
        for name, value in (usual | values).items():
            data, own = value if isinstance(value, tuple) else (value, {})
            file.create_dataset(f"entry/{name}", data=data).attrs.update(own)


def test_the_pixel_at_the_sample_counts_unless_the_beam_is_a_cone(tmp_path):
    write_nexus(tmp_path / "a.nx", {f"sample/{axis}_pixel_size": (1.3, {"units": "um"}) for axis in "xy"})
    assert_is_the_scan(imported(tmp_path, "a.nx")[0], pixel=(0.0013, 0.0013))
    cone = ["geometry.beam=cone", "geometry.source_axis_mm=5.2", "geometry.source_detector_mm=1000"]
    group, notes = imported(tmp_path, "a.nx", cone)
    assert_is_the_scan(group)
    assert "/entry/sample/x_pixel_size=1.3 um" in notes


def half_turn(*vector):
    turn = 180, {"units": "degree", "transformation_type": "rotation", "vector": vector}
    return {"instrument/detector/transformations/turn": turn}


@pytest.mark.parametrize(
    ("values", "attributes", "axes"),
    [
        ({"instrument/detector/x_flipped": True, "instrument/detector/y_flipped": False}, {}, 2),
        ({"instrument/detector/y_flipped": True}, {}, 1),
        (half_turn(0, 1, 0), {}, 2),
        (half_turn(1, 0, 0), {"version": 2.0}, 1),
        (half_turn(0, 0, 1), {"version": 1.4}, 2),
        (half_turn(0, 0, 1), {"NeXus_Coordinate_System": "McStas"}, (1, 2)),
    ],
)
def test_a_flipped_detector_is_put_right_unless_flip_is_given(tmp_path, values, attributes, axes):
    write_nexus(tmp_path / "a.nx", values, attributes)
    assert np.array_equal(imported(tmp_path, "a.nx")[0]["projections"][0], np.flip(FRAMES, axes))
    assert_is_the_scan(imported(tmp_path, "a.nx", ["flip=none"])[0])


def test_what_a_nexus_file_states_and_the_scan_lacks_is_named(tmp_path):
    stated = {
        "instrument/detector/distance": (55, {"units": "mm"}),
        "instrument/detector/x_rotation_axis_pixel_position": 4.5,
        "instrument/source/distance": -145,
        "sample/z_translation": (np.arange(13) % 2, {"units": "um"}),
    }
    write_nexus(tmp_path / "a.nx", stated | {"instrument/detector/tilt": 0})
    notes = imported(tmp_path, "a.nx", ["flat=900", "geometry.detector.offset_mm=[0,1]"])[1]
    assert [name for name in (*stated, "its own flat") if name.split("/")[-1] not in notes] == []
    assert "tilt" not in notes and "pixel_size" not in notes
    assert "the flat, since the signal is transmission" in imported(tmp_path, "a.nx", ["signal=transmission"])[1]


@pytest.mark.parametrize("version", [5, 7.3])
def test_the_sinograms_of_a_photon_counting_detector_are_bins(tmp_path, version):
    parameters = {"angles": ANGLES, "distanceSourceOrigin": 400, "distanceSourceDetector": 800, "pixelSize": 0.1}
    sinograms = {f"sinogram{name}": FRAMES[:, row] / 512 for row, name in enumerate(("Low", "High", "Total"))}
    if version == 5:
        scipy.io.savemat(tmp_path / "a.mat", {"CtData": sinograms | {"parameters": parameters | {"ThresholdLow": 20}}})
    else:
        with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
            file.update({f"CtData/{name}": values.T for name, values in sinograms.items()})
            file.update({f"CtData/parameters/{k}": np.atleast_2d(v) for k, v in parameters.items()})
            file["CtData/parameters/ThresholdLow"] = np.uint16([[50], [48]])
    group, notes = imported(tmp_path, "a.mat")
    assert np.array_equal(group["projections"][:, :, 0], FRAMES[:, :3].swapaxes(0, 1) / 512)
    assert "photons again" in notes and "ThresholdLow" in notes
    assert np.array_equal(
        imported(tmp_path, "a.mat", ["sinograms=high"])[0]["projections"][:, :, 0], [FRAMES[:, 1] / 512]
    )


def test_a_sample_that_moves_stops_the_import_until_its_heights_are_given(tmp_path):
    write_nexus(tmp_path / "a.nx", {"sample/y_translation": (np.arange(13) * 100, {"units": "um"})})
    assert "y_translation, which changes during the scan: give --set z_mm=" in refusal(tmp_path, "a.nx")
    assert imported(tmp_path, "a.nx", ["z_mm=0..1.1"])[0]["z_mm"][-1] == 1.1
    assert (
        "Not applied from a.nx: /entry/sample/y_translation" in imported(tmp_path, "a.nx", ["ignore=y_translation"])[1]
    )


def test_the_detectors_mask_is_flipped_with_its_frames_and_joins_the_users(tmp_path):
    bits = np.zeros((5, 8), np.uint32)
    bits[0, :3] = 1, 1 << 4, 1 << 31  # a gap, a noisy pixel and a virtual one
    write_nexus(tmp_path / "a.nx", {"instrument/detector/pixel_mask": bits, "instrument/detector/x_flipped": True})
    np.save(tmp_path / "mask.npy", np.arange(40).reshape(5, 8) == 39)
    group, _ = imported(tmp_path, "a.nx", [f"mask={tmp_path / 'mask.npy'}"])
    assert np.argwhere(group["mask"][0]).tolist() == [[0, 6], [0, 7], [4, 0]]


@pytest.mark.parametrize(("source_m", "beam"), [(-0.2, "cone"), (-145, "parallel")])
def test_distances_that_magnify_make_the_beam_a_cone(tmp_path, source_m, beam):
    distances = {"source": (source_m, {"units": "m"}), "detector": (100, {"units": "mm"})}
    write_nexus(tmp_path / "a.nx", {f"instrument/{part}/distance": value for part, value in distances.items()})
    geometry = imported(tmp_path, "a.nx")[0].attrs["polytomo"]["geometry"]
    lengths = [geometry.get("source_axis_mm"), geometry.get("source_detector_mm")]
    assert (geometry["beam"], lengths) == (beam, [200, 300] if beam == "cone" else [None, None])


def test_darks_that_lie_apart_from_the_frames_are_taken(tmp_path):
    write_nexus(tmp_path / "a.nx", {"instrument/dark_field/data": np.full((2, 5, 8), 40)})
    assert imported(tmp_path, "a.nx")[0]["dark"][:].mean() == 40


def test_darks_behind_a_broken_link_stop_the_import(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"exchange/data": FRAMES, "exchange/theta": ANGLES, "exchange/data_white": np.full((5, 8), 1000)})
        file["exchange/data_dark"] = h5py.ExternalLink("darks.h5", "/data")
    assert "whose link is broken: give --set dark=" in refusal(tmp_path, "a.h5", PARALLEL)
    assert imported(tmp_path, "a.h5", [*PARALLEL, "dark=40"])[0]["dark"][:].mean() == 40
