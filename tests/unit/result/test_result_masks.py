"""Masks as other programs save them, with SimpleITK as the writer."""

import gzip
import json
from functools import cache

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import zarr
from scipy.spatial.transform import Rotation

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.measuring import measure
from polytomo.measuring.segmentations import read_segmentation
from polytomo.result import ResultWriter, open_result
from polytomo.result.exports import export
from tests.unit.result.samples import MATERIALS, WIDE, distance, write_result

GRID = Grid((20, 30, 36), (0.6, 0.5, 0.4), (3.0, -1.0, 0.5))
CENTER, RADIUS = (4.1, 1.7, -2.2), 2.9
BALL = {"ball": {"center_mm": CENTER, "radius_mm": RADIUS}}
INSIDE = distance(GRID, CENTER) <= RADIUS
# The ball's centre as (left, posterior, head), worked out by hand for each position on the table.
IN_PATIENT = {"HFS": (-2.2, 1.7, 4.1), "FFP": (-2.2, -1.7, -4.1), "HFDL": (1.7, 2.2, 4.1)}


@cache
def bone_result(position="HFS"):
    """Water with noise, and bone 300 in a ball that is a little larger than the ROI."""
    amounts = np.stack([np.full(GRID.shape, 1000), 300 * (distance(GRID, CENTER) < RADIUS + 0.8), 0 * INSIDE])
    matrix = np.stack([WIDE.mass_attenuation(name) for name in MATERIALS], axis=1)
    noise = np.random.default_rng(0).normal(0, [20, 20, 0.5], (2, *GRID.shape, 3)).transpose(0, 4, 1, 2, 3)
    noisy = amounts + noise[0]
    store = write_result(np.tensordot(matrix, noisy, 1), GRID, energies=WIDE.to_json(), subject={"position": position})
    for path, values in {"materials/unbiased": noisy, "materials/noise": noise[1], "materials": noisy.clip(0)}.items():
        writer = ResultWriter(store, GRID, len(MATERIALS), path)
        writer.write(values)
        writer.finish({"channels": MATERIALS, "unit": "mg/mL"})
    return open_result(store)


@pytest.fixture(scope="module")
def result():
    return bone_result()


@pytest.fixture(scope="module")
def ball(result):
    return measure(result, BALL)["rois"]["ball"]


@pytest.fixture(scope="module")
def exported(result, tmp_path_factory):
    """The image that a user draws on, as ITK reads it."""
    path = tmp_path_factory.mktemp("masks") / "sum.nii"
    export(result, path, "nifti", image="sum")
    return sitk.ReadImage(path)


def drawn(exported, labels, path, **keys):
    image = sitk.GetImageFromArray(labels, isVector=labels.ndim == 4)
    image.CopyInformation(exported)
    for key, value in keys.items():
        image.SetMetaData(key, str(value))
    sitk.WriteImage(image, path, useCompression=True)
    return path


def oblique_ball(center, path, spacing=(0.21, 0.33, 0.27)):
    direction = Rotation.from_euler("zyx", [25, 130, -40], degrees=True).as_matrix() * [1, -1, 1]
    size = np.ceil(9 / np.array(spacing)).astype(int)
    origin = center - direction @ (0.43 * size * spacing)
    places = sitk.PhysicalPointSource(sitk.sitkVectorFloat64, size.tolist(), origin, spacing, direction.ravel())
    inside = np.linalg.norm(sitk.GetArrayFromImage(places) - center, axis=-1) <= RADIUS
    return drawn(places, inside.astype(np.uint16), path)


def figures_of(result, path):
    return measure(result, None, mask=read_segmentation(path))


@pytest.mark.parametrize(
    ("name", "kind"), [("m.nii.gz", "u2"), ("M.nii", "f4"), ("m.nrrd", "i2"), ("m.nhdr", "u1"), ("m.seg.nrrd", "u1")]
)
def test_a_mask_of_an_rois_voxels_has_exactly_its_figures(result, ball, exported, tmp_path, name, kind):
    figures = figures_of(result, drawn(exported, 7 * INSIDE.astype(kind), tmp_path / name))
    assert figures["rois"] == {"7": ball}
    assert 0.3 < ball["materials"]["bone"]["standard_error"] < 1.5


@pytest.mark.parametrize(("position", "name"), [("HFS", "m.nrrd"), ("FFP", "m.nii.gz"), ("HFDL", "m.nrrd")])
def test_a_ball_on_a_turned_and_mirrored_grid_gives_the_balls_figures(ball, tmp_path, position, name):
    found = figures_of(bone_result(position), oblique_ball(IN_PATIENT[position], tmp_path / name))["rois"]["1"]
    assert found["voxels"] == pytest.approx(ball["voxels"], rel=0.03)
    for material, wanted in ball["materials"].items():
        assert abs(found["materials"][material]["estimate"] - wanted["estimate"]) < wanted["standard_error"]
        assert found["materials"][material]["standard_error"] == pytest.approx(wanted["standard_error"], rel=0.05)


def test_slicers_layers_hold_segments_that_overlap_under_their_names(result, ball, exported, tmp_path):
    core, corner = distance(GRID, CENTER) <= 1.5, distance(GRID, (0, -6, 6)) <= 1
    layers = np.stack([INSIDE + 2 * corner, core], axis=-1).astype(np.uint8)
    segments = [("Hüfte: links", 0, 1), ("core", 1, 1), ("core", 0, 2), ("unused", 1, 2)]
    keys = {
        f"Segment{index}_{key}": value
        for index, segment in enumerate(segments)
        for key, value in zip(("Name", "Layer", "LabelValue"), segment, strict=True)
    }
    figures = figures_of(result, drawn(exported, layers, tmp_path / "m.seg.nrrd", **keys))
    counts = {name: roi["voxels"] for name, roi in figures["rois"].items()}
    assert counts == {"Hüfte: links": INSIDE.sum(), "core": core.sum(), "core (2)": corner.sum()}
    assert figures["rois"]["Hüfte: links"] == ball
    assert "'unused' of m.seg.nrrd is empty" in figures["warnings"][-1]


def test_an_older_slicer_writes_a_layer_per_segment_in_ras(result, ball, tmp_path):
    (z, y, x), (dz, dy, dx) = GRID.origin_mm, GRID.voxel_mm
    header = f"""NRRD0004
type: unsigned char
dimension: 4
space: right-anterior-superior
sizes: 2 36 30 20
space directions: none ({-dx},0,0) (0,{-dy},0) (0,0,{dz})
kinds: list domain domain domain
encoding: gzip
space origin: ({-x},{-y},{z})
Segment0_Name:=rest
Segment1_Name:=ball

"""
    layers = np.stack([~INSIDE, 255 * INSIDE], axis=-1).astype(np.uint8)
    (tmp_path / "m.seg.nrrd").write_bytes(header.encode() + gzip.compress(layers.tobytes()))
    assert figures_of(result, tmp_path / "m.seg.nrrd")["rois"]["ball"] == ball


@pytest.mark.parametrize("name", ["m.nii.gz", "m.nrrd"])
def test_a_label_drawn_on_one_bin_of_a_series_is_found(result, ball, exported, tmp_path, name):
    volumes = [sitk.GetImageFromArray(INSIDE.astype(np.uint16) * (index == 1)) for index in range(3)]
    for volume in volumes:
        volume.CopyInformation(exported)
    sitk.WriteImage(sitk.JoinSeries(volumes), tmp_path / name)
    assert figures_of(result, tmp_path / name)["rois"] == {"1": ball}


def ome_zarr(path, labels, version, steps, unit="micrometer"):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    group.create_array("s0", data=labels, chunks=(8, 8, 8))
    axes = [{"name": name, "type": "space", "unit": unit} for name in "zyx"]
    steps = [{"type": kind, kind: list(values)} for kind, values in steps.items()]
    ome = {
        "multiscales": [{"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": steps}]}],
        "image-label": {"properties": [{"label-value": 3, "name": "ball"}]},
    }
    group.attrs.update({"ome": ome} if version == 3 else ome)
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_lies_in_the_scans_frame_whatever_the_position(ball, tmp_path, version):
    fine, result = GRID.refined((3, 1, 3)), bone_result("FFP")
    labels = 3 * INSIDE.repeat(3, axis=0).repeat(3, axis=2).astype(np.uint8)
    steps = {"scale": np.multiply(fine.voxel_mm, 1000), "translation": np.multiply(fine.origin_mm, 1000)}
    assert figures_of(result, ome_zarr(tmp_path / "m.zarr", labels, version, steps))["rois"] == {"ball": ball}
    with pytest.raises(InputError, match="translation"):
        figures_of(result, ome_zarr(tmp_path / "m.zarr", labels, version, {"scale": steps["scale"]}))


def test_a_label_outside_the_volume_is_refused_and_one_across_its_face_is_named(result, tmp_path):
    with pytest.raises(InputError, match=r"'1' of far\.nrrd lies outside the volume"):
        figures_of(result, oblique_ball((0, 0, 40), tmp_path / "far.nrrd"))
    warnings = figures_of(result, oblique_ball((0, 0, 9), tmp_path / "half.nrrd"))["warnings"]
    assert warnings[-1].startswith("50% of the label '1' lies outside")


def test_what_is_no_placed_label_image_is_refused_with_its_cause(result, exported, tmp_path):
    whole = drawn(exported, INSIDE.astype(np.uint8), tmp_path / "whole.nrrd").read_bytes()
    sitk.WriteImage(exported, tmp_path / "image.nii")
    sitk.WriteImage(sitk.Image([4, 4], sitk.sitkUInt8) + 1, tmp_path / "flat.nrrd")
    drawn(exported, np.zeros(GRID.shape, np.uint8), tmp_path / "empty.nii")
    drawn(exported, np.arange(GRID.size, dtype=np.uint16).reshape(GRID.shape), tmp_path / "many.nii")
    nibabel.save(nibabel.Nifti1Image(INSIDE.astype(np.uint8), None), tmp_path / "nowhere.nii")
    zarr.open_group(tmp_path / "plain.zarr", mode="w")
    contents = {"cut.nrrd": whole[:-40], "void.nrrd": b"", "text.nii.gz": b"no", "m.json": json.dumps(BALL).encode()}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    causes = {
        "image.nii": "no label image",
        "flat.nrrd": "three space directions",
        "empty.nii": "holds no label",
        "many.nii": "more than 256 labels",
        "nowhere.nii": "neither an sform nor a qform",
        "plain.zarr": "no OME-Zarr image",
        "absent.nii": "does not exist",
        "m.json": "must be NIfTI",
        **dict.fromkeys(["cut.nrrd", "void.nrrd", "text.nii.gz"], "cannot be read"),
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            figures_of(result, tmp_path / name)
