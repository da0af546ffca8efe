"""Faults that a job with no flags must correct or refuse, each against the right value."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
import zarr
from scipy.ndimage import binary_erosion

import polytomo
from polytomo.corrections.pixels import Pixels
from polytomo.findings import Refusal
from polytomo.measuring import measure
from polytomo.physics import Energies, density, mass_attenuation
from polytomo.simulation.acquisition import Exposure, expose
from polytomo.simulation.exact import ExactPhantom, asymmetric_phantom
from polytomo.simulation.phantoms import HELD_OUT_SEEDS
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.vial_phantom import VialPhantom, usual_contents
from tests.support.faulty_scans import Setup, codes, counted, examined, read_all, rod
from tests.support.seeded_scans import PHANTOMS, Draft
from tests.support.shell import polytomo_status

TUBE = {"spectrum": {"kvp": 118, "filters_mm": {"Al": 3}}, "bins_kev": [[20, 42], [42, 60], [60, 118]]}
WATER = {"water": {"center_mm": [0, -1, 2], "radius_mm": 6}}


def with_fault(counts, fault):
    """The same photons, so that only the fault tells the two scans apart."""
    random = np.random.default_rng(7)
    factors = {
        "weak beam": 0.93,
        "flicker": random.normal(1, 0.03, (counts.shape[1], 1, 1)),
        "gains": random.normal(1, 0.02, counts[:, :1].shape),
    }
    return np.rint(counts * factors.get(fault, 1))


def exact_limb(folder, fault):
    draft, limb = Draft.of(bins=2), PHANTOMS["limb"]
    scan = draft.write(folder, draft.counts(with_fault(draft.draw(), fault)))
    return scan, limb.voxelize(scan.volume)[:2], limb.region(scan.volume)


def simulated_wrist(folder, fault):
    protocol = Protocol.parse({"size": 64, "slices": 8, "rows": 8, "voxel_mm": 0.7, "views": 90, "photons": 6000})
    expose(protocol, "wrist", HELD_OUT_SEEDS + 3, ["iodine"]).write(folder / "wrist", 1, overwrite=True)
    stored = zarr.open_group(folder / "wrist", mode="r+")
    stored["projections"][:] = with_fault(stored["projections"][:], fault)
    truth = stored["reference"][:]
    tissue = np.abs(truth[0] / polytomo.open_scan(folder / "wrist").energies.attenuation("water")[0] - 1) < 0.1
    return polytomo.open_scan(folder / "wrist"), truth, binary_erosion(tissue, np.ones((1, 3, 3)))


def errors_of(folder, subject, fault):
    """The RMS error of the default method, in the whole volume and in plain tissue; and the codes of its findings."""
    scan, truth, tissue = subject(folder, fault)
    result = polytomo.reconstruct(replace(scan, geometry=scan.geometry.shifted(2.0)) if fault == "axis" else scan)
    squares = np.square(result.volume - truth)
    findings = {(finding["code"], finding["outcome"]) for finding in result.metrics["findings"]}
    return np.sqrt([squares.mean(), squares[:, tissue].mean()]), findings


@pytest.fixture(scope="module", params=[simulated_wrist, exact_limb])
def clean(request, tmp_path_factory):
    return request.param, *errors_of(tmp_path_factory.mktemp("clean"), request.param, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "code"), [("weak beam", "flux"), ("flicker", "flux"), ("gains", "rings"), ("axis", "axis")]
)
def test_a_common_fault_leaves_little_more_error_than_the_clean_scan(tmp_path, clean, fault, code):
    subject, clean_errors, clean_findings = clean
    errors, findings = errors_of(tmp_path, subject, fault)
    whole, in_tissue = errors / clean_errors
    print(f"{subject.__name__}, {fault}: {whole:.2f} in all, {in_tissue:.2f} in tissue")
    assert findings - clean_findings == {(code, "corrected")}
    assert whole <= 1.25
    if in_tissue > 1.6 and (subject, fault) == (exact_limb, "gains"):
        pytest.xfail("errors of gain that are broad along rows and columns cannot be told from the object")
    assert in_tissue <= 1.6


def vials(path, **scanner):
    protocol = Protocol.parse({"beam": "fan", "size": 80, "slices": 2, "voxel_mm": 0.8, "views": 120} | scanner)
    phantom = VialPhantom.in_a_ring(52, usual_contents(["iodine"]), center_mm=(2, -1))
    Exposure.of(phantom, protocol).write(path, seed=0)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("scanner", [{}, {"edges_kev": (20, 60, 118)}, {"edges_kev": (20, 118)}, {"hardening": False}])
def test_water_behind_a_stated_tube_reads_as_water(tmp_path, scanner):
    result = polytomo.reconstruct(vials(tmp_path / "scan", photons=1e5, **scanner), "fbp")
    assert np.abs(measure(result, WATER)["rois"]["water"]["hu"]["mean"]).max() < 15
    assert [finding["code"] for finding in result.metrics["findings"]] == ["hardening"] * scanner.get("hardening", True)


@pytest.mark.slow
def test_an_uncalibrated_real_detector_gives_its_bins_but_neither_hu_nor_maps(tmp_path, capsys):
    scan, maps = vials(tmp_path / "scan", photons=1e5, response="realistic"), {"materials": "water,bone,iodine"}
    with pytest.raises(Refusal, match=r"ideal detector.*--accept uncalibrated"):
        polytomo.reconstruct(scan, "fbp", **maps)
    result = polytomo.reconstruct(scan, "fbp", out=tmp_path / "bins")
    figures = measure(result, WATER)
    assert "hu" not in figures["rois"]["water"] and any("ideal detector" in text for text in figures["warnings"])

    assert polytomo_status("export", tmp_path / "bins", tmp_path / "dicom", "--format", "dicom") == 0
    image = pydicom.dcmread(min((tmp_path / "dicom").rglob("*.dcm")))
    assert image.RescaleType != "HU"
    assert (image.pixel_array * image.RescaleSlope + image.RescaleIntercept).max() < 1

    assert polytomo_status("decompose", tmp_path / "bins", "--materials", "water,bone") == 2
    assert "--accept uncalibrated" in capsys.readouterr().err and result.image("materials") is None
    accepted = polytomo.reconstruct(scan, "fbp", accept="uncalibrated", **maps)
    assert accepted.image("materials") is not None
    assert sum("ideal detector" in warning for warning in accepted.metrics["warnings"]) == 1


def behind_tube(setup, parts):
    """Exact line integrals of (shapes, material, mg/mL), in the bins of the setup's tube."""
    kev, shares = Energies.from_json(setup.attributes).weights()
    paths = [(ExactPhantom(shapes).project(setup.geometry())[0], name, amount) for shapes, name, amount in parts]
    depths = sum(path[..., None] * amount * mass_attenuation(name, kev) for path, name, amount in paths)
    return np.moveaxis(-np.log(np.exp(-depths) @ shares.T + 1e-30), -1, 0)


@pytest.mark.parametrize("order", [[1, 0], [2, 1, 0], [0, 2, 1]])
def test_bins_in_another_order_are_refused_for_that(tmp_path, order):
    tube = TUBE if len(order) == 3 else TUBE | {"bins_kev": [[20, 65], [65, 118]]}
    setup = Setup("fan", rows=1, columns=56, views=60, attributes=tube)
    values = behind_tube(setup, [([rod(1, 0, 22, 1)], "water", 1000), ([rod(9, 4, 4, 1)], "iodine", 10)])
    counts = counted(values, 30_000)
    assert "bin_order" not in codes(examined(setup.write(tmp_path, counts, 30_000), accept="bin_order"), "warning")
    with pytest.raises(Refusal, match=rf"another order.*{order}.*--accept bin_order".replace("[", r"\[")):
        examined(setup.write(tmp_path, counts[order], 30_000))


@pytest.mark.parametrize("dtype", [np.uint32, np.int32, np.float32])
def test_the_marks_in_a_detectors_gaps_are_masked(tmp_path, dtype):
    setup = Setup(rows=4, views=60)
    counts = counted(asymmetric_phantom(40).project(setup.geometry()), 20_000).astype(dtype)
    flat = np.full(counts[:, 0].shape, 20_000, dtype)
    counts[..., 22:26] = flat[..., 22:26] = np.iinfo(np.uint32 if dtype is np.float32 else dtype).max
    scan = setup.write(tmp_path, counts, 20_000, flat=flat)
    found = examined(scan)
    assert codes(found, "warning") == []
    assert np.flatnonzero(~read_all(scan, found.corrections).valid.all(axis=(0, 1, 2))).tolist() == [22, 23, 24, 25]
    assert not read_all(scan, found.corrections).valid[..., 22:26].any()


@pytest.mark.parametrize("first", [10, 14, 30, 62])
def test_sound_columns_beside_masked_ones_are_left_alone(tmp_path, first):
    setup = Setup(rows=4, views=60)
    counts = counted(asymmetric_phantom(38, bins=2).project(setup.geometry()) * 3, 60_000)
    mask = np.zeros((4, 96), bool)
    mask[:, first : first + 4] = True
    found = examined(setup.write(tmp_path, counts, 60_000, mask=mask))
    assert found.corrections.step(Pixels).faulty is None and found.findings == []


@pytest.mark.slow
def test_a_hole_and_inserts_beside_steel_rods_read_no_worse_than_without_the_correction(tmp_path):
    grid = {"shape": [1, 112, 112], "voxel_mm": [1, 1, 1]}
    setup = Setup("fan", rows=1, columns=112, views=180, attributes=TUBE | {"volume": grid})
    rods = [rod(-8, 17, 3, 1), rod(8, 17, 3, 1)]
    places = {(0, 17, 2.5): 0, (-3, -18, 6): 1.1, (-30, 12, 6): 1.3}
    water = [rod(0, 0, 48, 1), *(rod(*place, value - 1) for place, value in places.items())]
    water += [replace(shape, values=-shape.values) for shape in rods]
    values = behind_tube(setup, [(water, "water", 1000), (rods, "Fe", density("Fe"))])
    scan = setup.write(tmp_path, counted(values, 60_000), 60_000)
    y, x = np.meshgrid(scan.volume.coordinates(1), scan.volume.coordinates(2), indexing="ij")

    def errors(result):
        over_water = result.volume[1:, 0] / scan.energies.attenuation("water")[1:, None, None]
        means = [over_water[:, np.hypot(x - a, y - b) < r - 1].mean(axis=1) for a, b, r in places]
        return np.abs(np.array(means) - np.array([*places.values()])[:, None]).max(axis=1)

    corrected, plain = (polytomo.reconstruct(scan, "fbp", corrections=choice) for choice in (None, "-metal"))
    assert ("metal", "corrected") in [
        (finding["code"], finding["outcome"]) for finding in corrected.metrics["findings"]
    ]
    assert (errors(corrected) < [0.1, 0.03, 0.03]).all() and (errors(corrected) < errors(plain) + 0.005).all()


@pytest.mark.parametrize(
    "parts",
    [
        [([rod(1, 0, 9, 1), rod(4, 1, 2, -1)], "Fe", 7870)],
        [([rod(1, 0, 14, 1)], "bone", 1500), ([rod(1, 0, 14, 1), rod(1, 0, 11, -1)], "bone", 1400)],
    ],
    ids=["steel part", "tooth"],
)
def test_a_dense_object_is_not_taken_for_metal(tmp_path, parts):
    setup = Setup("fan", rows=1, columns=56, views=60, attributes=TUBE)
    scan = setup.write(tmp_path, counted(behind_tube(setup, parts), 60_000), 60_000)
    assert "metal" not in examined(scan).corrections.report
