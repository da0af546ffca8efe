import io
import zipfile
from functools import cache
from xml.etree import ElementTree

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.materials import decompose
from polytomo.result import open_result
from polytomo.result.exports import export, export_zip
from polytomo.result.pictures import slice_png
from tests.unit.result.samples import write_result

GRID = Grid((5, 8, 11), (0.7, 1 / 3, 0.25), (12.0, -3.0, 1.5))
WATER = [0.02683, 0.01837]  # NIST, at 40 and 80 keV
MARKER = (3, 1, 8)
X, Y, Z = (GRID.coordinates(axis)[MARKER[axis]] for axis in (2, 1, 0))


@cache
def marked(metal=3.0, maps=True, **subject):
    volume = np.ones((2, *GRID.shape)) * np.reshape(WATER, (2, 1, 1, 1))
    volume[:, *MARKER] *= metal
    store = write_result(volume, GRID, energies={"effective_kev": [40, 80]}, subject=subject)
    if maps:
        decompose(store, ["water", "bone"], mono_kev=[60])
    return open_result(store)


def read_series(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


def brightest_point(image):
    values = sitk.GetArrayFromImage(image)
    return image.TransformIndexToPhysicalPoint([int(i) for i in np.unravel_index(values.argmax(), values.shape)[::-1]])


# Worked out by hand: +z is what enters the gantry first, +y is what lies on the table, and the axes are right-handed.
LEFT_BACK_HEAD = {
    None: (X, Y, Z),
    "HFS": (X, Y, Z),
    "HFP": (-X, -Y, Z),
    "HFDR": (-Y, X, Z),
    "HFDL": (Y, -X, Z),
    "FFS": (-X, Y, -Z),
    "FFP": (X, -Y, -Z),
    "FFDR": (-Y, -X, -Z),
    "FFDL": (Y, X, -Z),
    "LFS": (Z, Y, -X),
    "LFP": (Z, -Y, X),
    "RFS": (-Z, Y, X),
    "RFP": (-Z, -Y, -X),
    "AFDR": (-Y, -Z, X),
    "AFDL": (Y, -Z, -X),
    "PFDR": (-Y, Z, -X),
    "PFDL": (Y, Z, X),
}


@pytest.mark.parametrize(("position", "left_back_head"), LEFT_BACK_HEAD.items())
def test_the_marker_lies_at_one_place_in_the_patient(tmp_path, position, left_back_head):
    result = marked(maps=False, position=position)
    export(result, tmp_path / "dicom", "dicom")
    export(result, tmp_path / "bins.nii.gz", "nifti")
    assert brightest_point(read_series(tmp_path / "dicom/series002")) == pytest.approx(left_back_head, abs=1e-4)
    assert brightest_point(sitk.ReadImage(tmp_path / "bins.nii.gz")[..., 1]) == pytest.approx(left_back_head, abs=1e-4)
    nifti = nibabel.load(tmp_path / "bins.nii.gz")
    np.testing.assert_array_equal(nifti.get_fdata().T, result.volume)
    assert (nifti.affine @ [*MARKER[::-1], 1])[:3] * [-1, -1, 1] == pytest.approx(left_back_head, abs=1e-4)


def test_tiff_holds_the_values_and_their_places(tmp_path):
    result = marked()
    export(result, tmp_path / "out", "tiff")
    with tifffile.TiffFile(tmp_path / "out/result.ome.tif") as tiff:
        assert (tiff.is_ome, tiff.series[0].axes) == (True, "CZYX")
        np.testing.assert_array_equal(tiff.asarray(), result.volume)
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
    plane = pixels.find(f"{{*}}Plane[@TheC='1'][@TheZ='{MARKER[0]}']")
    x = float(plane.get("PositionX")) + MARKER[2] * float(pixels.get("PhysicalSizeX"))
    assert (x, float(plane.get("PositionZ")), pixels.get("PhysicalSizeXUnit")) == (X, Z, "mm")
    by_libtiff = sitk.ReadImage(tmp_path / "out/result.ome.tif")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(by_libtiff), result.volume.reshape(10, 8, 11))
    assert by_libtiff.GetSpacing()[:2] == pytest.approx((0.25, 1 / 3))


@pytest.mark.parametrize("metal", [3, 33.7, 34, 400])
def test_water_is_zero_and_metal_does_not_wrap(tmp_path, metal):
    export(marked(metal), tmp_path, "dicom")
    for folder in ("series001", "series002"):
        hu = sitk.GetArrayFromImage(read_series(tmp_path / folder))
        assert np.abs(np.delete(hu, np.ravel_multi_index(MARKER, hu.shape))).max() <= 2
        assert hu[MARKER] == pytest.approx(1000 * (metal - 1), rel=2e-3)


def test_maps_keep_their_amounts_in_dicom(tmp_path):
    export(result := marked(), tmp_path, "dicom", image="materials")
    found = sitk.GetArrayFromImage(read_series(tmp_path / "series101"))
    np.testing.assert_allclose(found, result.image("materials").volume[0], atol=0.1)


def test_a_zip_holds_the_same_files(tmp_path):
    for format, count in (("nifti", 1), ("dicom", 10), ("tiff", 1)):
        export(marked(), tmp_path / format, format)
        archive = zipfile.ZipFile(io.BytesIO(b"".join(export_zip(marked(), format))))
        assert archive.testzip() is None
        assert [(tmp_path / format / name).is_file() for name in archive.namelist()] == [True] * count


@pytest.mark.parametrize(
    ("attributes", "format", "image", "cause"),
    [
        ({}, "jpeg", None, "unknown format"),
        ({}, "nifti", "materials", "no image 'materials'"),
        ({}, "nifti", "../x", "no image"),
        ({"subject": {"position": "XYZ"}}, "nifti", None, "patient position"),
        ({"subject": {"study_uid": "abc"}, "bins_kev": [[20, 90]]}, "dicom", None, "study_uid"),
        *(
            ({"subject": {key: value}, "bins_kev": [[20, 90]]}, "dicom", None, key)
            for key, value in [
                ("accession_number", "A" * 17),
                ("patient_id", "7\\8"),
                ("study_date", "03/01/2026"),
                ("birth_date", "19800230"),
                ("study_time", "93000"),
                ("sex", "W"),
            ]
        ),
    ],
)
def test_a_refusal_comes_before_the_first_byte(tmp_path, attributes, format, image, cause):
    result = open_result(write_result(np.ones((1, 2, 2, 2)), **attributes))
    with pytest.raises(InputError, match=cause):
        export_zip(result, format, image)
    with pytest.raises(InputError, match=cause):
        export(result, tmp_path / "out", format, image=image)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("axis", "shape", "at"), [("z", (8, 11), (1, 8)), ("y", (5, 11), (1, 8)), ("x", (5, 8), (1, 1))]
)
def test_a_slice_picture_has_its_window_and_the_head_up(axis, shape, at):
    png = slice_png(marked(), axis, MARKER["zyx".index(axis)], 1, 0, 5 * WATER[1])
    expected = np.full(shape, 51)
    expected[at] = 153
    np.testing.assert_array_equal(Image.open(io.BytesIO(png)), expected)


@pytest.mark.parametrize("window", [{}, {"low": 1}, {"high": -1}, {"low": -1e308, "high": 1e308}])
@pytest.mark.filterwarnings("error")
def test_a_flat_slice_has_a_picture(window):
    assert Image.open(io.BytesIO(slice_png(marked(), **window))).size == (11, 8)


@pytest.mark.parametrize(
    "bad", [{"axis": "c"}, {"index": 5}, {"index": -1}, {"bin": 2}, {"low": 1, "high": 1}, {"low": np.nan}]
)
def test_a_bad_slice_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        slice_png(marked(), **bad)
