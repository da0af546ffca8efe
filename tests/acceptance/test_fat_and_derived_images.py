"""Fat, muscle and their mixtures with iodine and bone, on a calibrated detector at 10⁵ photons."""

import shutil
from io import BytesIO

import numpy as np
import pytest
from pydicom import dcmread
from zarr.storage import LocalStore

from polytomo import InputError, open_result, open_scan, reconstruct
from polytomo.calibration.fitting import calibrate
from polytomo.materials import check_materials, write_maps
from polytomo.materials.vials import conditions_of
from polytomo.measuring import measure
from polytomo.physics import mass_attenuation
from polytomo.result.exports.dicom import study_series
from tests.support.other_detector import OtherDetector, rois_of, scanner, slab_scan, vial_scan

KEV = (60, 40, 100)
MATERIALS = ("water", "fat", "bone", "iodine")
SOFT = {"fat": {"fat": 920}, "muscle": {"muscle": 1050}, "half fat": {"fat": 460, "water": 500}}
MIXTURES = {
    "fat": ("fat", 0, 0),
    "muscle": ("muscle", 0, 0),
    "half fat": ("half fat", 0, 0),
    "iodine in fat": ("fat", 0, 5),
    "iodine in muscle": ("muscle", 0, 5),
    "fatty marrow": ("fat", 150, 0),
    "iodine in bone": ("muscle", 800, 5),
}

READS_HIGH = pytest.mark.xfail(reason="The prior makes dense bone read 2% high: 817 mg/mL, and 20 HU without iodine.")
CASES = [pytest.param(name, marks=[READS_HIGH] * (name == "iodine in bone")) for name in MIXTURES]


def contents(soft, bone=0, iodine=0):
    tissue = {name: amount * (1 - bone / 3160) for name, amount in SOFT[soft].items()}
    return {"water": 0} | tissue | {"bone": bone, "iodine": iodine}


def hounsfield(amounts, kev):
    total = sum(amount * mass_attenuation(name, kev) for name, amount in amounts.items())
    return 1000 * (total / (1000 * mass_attenuation("water", kev)) - 1)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fat")
    detector = OtherDetector(scanner(112, 4, 180))
    (folder / "slabs.cal").write_bytes(calibrate(open_scan(slab_scan(folder / "slabs.zarr", detector))).to_bytes())
    vials = vial_scan(folder / "vials.zarr", detector, contents={name: contents(*of) for name, of in MIXTURES.items()})
    options = {"materials": MATERIALS, "mono_kev": KEV, "derive": "vnc,vnca,zeff"}
    result = reconstruct(folder / "vials.zarr", out=folder / "out.zarr", calibration=folder / "slabs.cal", **options)
    return result, rois_of(vials), folder


def figures(job, name, image=None):
    return measure(job[0], job[1], image)["rois"][name]


@pytest.mark.parametrize("name", CASES)
def test_the_maps_hold_the_mixture(job, name):
    _, bone, iodine = MIXTURES[name]
    maps = figures(job, name)["materials"]
    for figure in ("mean", "estimate"):
        assert maps["iodine"][figure] == pytest.approx(iodine, abs=0.5)
        assert maps["bone"][figure] == pytest.approx(bone, abs=15)


def test_the_estimates_in_dense_bone(job):
    maps = figures(job, "iodine in bone")["materials"]
    assert maps["bone"]["estimate"] == pytest.approx(800, abs=15)
    assert maps["iodine"]["estimate"] == pytest.approx(5, abs=0.5)


def test_fat_has_a_map(job):
    assert 10 < figures(job, "fat")["materials"]["fat"]["standard_error"] < 100
    assert figures(job, "fat")["materials"]["fat"]["mean"] > 800
    assert figures(job, "muscle")["materials"]["fat"]["mean"] < 20


@pytest.mark.parametrize("name", MIXTURES)
def test_monoenergetic_images(job, name):
    expected = hounsfield(contents(*MIXTURES[name]), KEV)
    assert figures(job, name, "mono")["hu"]["mean"] == pytest.approx(expected, abs=10, rel=0.02)


@pytest.mark.parametrize("name", CASES)
def test_virtual_images_lack_the_iodine_or_the_bone(job, name):
    soft, bone, iodine = MIXTURES[name]
    for image, left in (("vnc", contents(soft, bone)), ("vnca", contents(soft, 0, iodine))):
        assert figures(job, name, image)["hu"]["mean"] == pytest.approx(hounsfield(left, KEV[:1]), abs=15), image


def test_the_effective_atomic_number(job):
    """The power law gives 7.42 for water and 6.3 for adipose tissue. Air has none."""
    zeff = job[0].image("materials/zeff").volume[0]
    assert np.median(zeff[:, 52:60, 52:60]) == pytest.approx(7.42, abs=0.15)
    assert figures(job, "fat", "zeff")["mean"] == pytest.approx([6.3], abs=0.2)
    assert not zeff[:, :4, :4].any()


def test_decomposing_again_keeps_the_maps_from_the_counts(job, tmp_path):
    result = open_result(shutil.copytree(job[2] / "out.zarr", tmp_path / "copy.zarr"))
    basis = check_materials(result.energies, result.bins, MATERIALS, None, [40], *conditions_of(result))
    write_maps(result, basis, LocalStore(tmp_path / "again.zarr"))
    again, before = open_result(tmp_path / "again.zarr"), result.image("materials")
    assert np.allclose(again.volume, before.volume, atol=1e-3)
    assert np.array_equal(again.image("unbiased").volume, before.image("unbiased").volume)
    assert np.allclose(again.image("mono").volume[0], before.image("mono").volume[1])

    others = check_materials(result.energies, result.bins, ("water", "bone"), None, (), *conditions_of(result))
    with pytest.raises(InputError, match="fitted to the counts, and maps from its bins would be poorer"):
        write_maps(result, others, LocalStore(tmp_path / "others.zarr"))


def test_dicom_holds_the_derived_images(job):
    series = {one.number: next(one.instances()) for one in study_series(job[0])}
    for number, kind, unit in (
        (401, "MAT_REMOVED", "HU"),
        (501, "MAT_REMOVED", "HU"),
        (601, "EFF_ATOMIC_NUM", "Z_EFF"),
    ):
        image = dcmread(BytesIO(series[number].file()))
        assert (image.ImageType[3], image.RescaleType) == (kind, unit)
    assert np.median(image.pixel_array[52:60, 52:60]) * image.RescaleSlope == pytest.approx(7.42, abs=0.15)
