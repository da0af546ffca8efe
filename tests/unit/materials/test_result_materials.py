import numpy as np
import pytest
import zarr
from numpy.polynomial.polynomial import polyfit, polyval
from ome_zarr_models.v05.image import Image
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls
from skimage.transform import iradon, radon
from zarr.storage import MemoryStore

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.materials import check_materials, decompose, fit_basis, write_maps
from polytomo.materials.unmixing import Unmixer
from polytomo.physics import Energies, mass_attenuation
from polytomo.result import open_result
from tests.unit.result.samples import INSERTS, KEV, MATERIALS, ROIS, WIDE, assert_reads_right, distance, write_result

MONO = Energies(effective_kev=KEV)


def phantom(slices, side=97):
    """The weaker bone is trabecular: no two of its voxels are alike."""
    grid = Grid((slices, side, side), (0.5, 48.5 / side, 48.5 / side))
    amounts = np.zeros((3, *grid.shape))
    amounts[0, distance(grid, (0, 0, 0), (1, 2)) < 21] = 1000
    for place, content in INSERTS.items():
        amounts[:, distance(grid, (0, *place), (1, 2)) < 4.2] = np.array(content)[:, None]
    amounts[1] *= np.where(amounts[1] == 300, 2 * np.random.default_rng(3).random(grid.shape), 1)
    return grid, amounts


def linear_bins(energies, amounts):
    return np.tensordot(np.stack([energies.mass_attenuation(name) for name in MATERIALS], axis=1), amounts, 1)


def noise(shape, deviation, blur=0.0):
    field = gaussian_filter(np.random.default_rng(0).normal(size=(5, *shape)), (0, blur, blur, blur))
    return field * deviation / field.std()


def test_without_charges_it_is_non_negative_least_squares():
    rng = np.random.default_rng(0)
    matrix, values = rng.random((6, 4)), rng.normal(0.5, 1, (6, 300)).astype(np.float32)
    amounts = Unmixer(matrix).solve(values, np.zeros((4, 300), np.float32))
    np.testing.assert_allclose(amounts.T, [nnls(matrix, one)[0] for one in values.T], atol=1e-5)


@pytest.mark.parametrize("energies", [MONO, WIDE])
def test_clean_bins_give_the_exact_maps_and_monoenergetic_images(energies):
    grid, amounts = phantom(2)
    store = write_result(linear_bins(energies, amounts), grid, energies=energies.to_json())
    assert decompose(store, MATERIALS, mono_kev=[40, 100]) == []
    maps = open_result(store).image("materials")
    np.testing.assert_allclose(maps.volume, amounts, atol=0.02)
    assert (maps.channel_names, maps.unit, maps.grid) == (list(MATERIALS), "mg/mL", grid)
    assert maps.image("residual").volume.max() < 1e-6
    mono = linear_bins(Energies(effective_kev=[40, 100]), amounts)
    np.testing.assert_allclose(maps.image("mono").volume, mono, atol=1e-6)
    Image.from_zarr(zarr.open_group(store, path="materials", mode="r"))


@pytest.mark.parametrize(("slices", "deviation", "blur"), [(12, 0.004, 0), (12, 0.001, 0.8), (1, 0.002, 0)])
def test_iodine_beside_bone_reads_right_in_noise(slices, deviation, blur):
    grid, amounts = phantom(slices)
    store = write_result(linear_bins(MONO, amounts) + noise(grid.shape, deviation, blur), grid, energies=MONO.to_json())
    decompose(store, MATERIALS)
    assert_reads_right(open_result(store))


def test_plain_clipping_is_the_bias_that_denoising_removes():
    grid, amounts = phantom(4)
    result = open_result(write_result(linear_bins(MONO, amounts) + noise(grid.shape, 0.01), grid))
    in_bone = {}
    for denoise in (False, True):
        write_maps(result, check_materials(MONO, range(5), MATERIALS), store := MemoryStore(), denoise=denoise)
        in_bone[denoise] = open_result(store).volume[2][amounts[1] > 0].mean()
    assert in_bone[True] < 0.3 < 1 < in_bone[False]


def test_a_noisy_bin_counts_for_less():
    grid, amounts = phantom(1)
    bins = linear_bins(MONO, amounts) + noise(grid.shape, np.reshape([1e-5, 1e-5, 1e-5, 0.01, 1e-5], (5, 1, 1, 1)))
    basis = check_materials(MONO, range(5), MATERIALS)
    write_maps(open_result(write_result(bins, grid)), basis, store := MemoryStore(), denoise=False)
    assert np.abs(open_result(store).volume[2] - amounts[2]).max() < 0.2


@pytest.fixture(scope="module")
def hardened():
    """A polychromatic scan with counting noise, through scikit-image's projector and FBP."""
    grid, amounts = phantom(1, side=129)
    angles, (kev, shares), size = np.arange(0, 180, 1.5), WIDE.weights(), grid.voxel_mm[1]
    paths = np.stack([radon(one[0], angles) * size for one in amounts])
    tables = np.stack([mass_attenuation(name, kev) for name in MATERIALS], axis=1)
    counts = np.random.default_rng(0).poisson(1e5 * np.tensordot(shares, np.exp(-np.tensordot(tables, paths, 1)), 1))
    return grid, -np.log(counts / 1e5), lambda lines: np.stack([[iradon(one, angles) / size] for one in lines])


def test_hardened_bone_does_not_read_as_iodine(hardened):
    grid, lines, reconstruct = hardened
    store = write_result(reconstruct(lines), grid, energies=WIDE.to_json())
    decompose(store, MATERIALS)
    assert_reads_right(open_result(store))
    basis = check_materials(WIDE, range(5), MATERIALS)
    write_maps(open_result(store), basis, plain := MemoryStore(), unharden=False)
    assert open_result(plain).volume[2][distance(grid, (0, -3, 0)) < 3].mean() > 10


def test_a_scan_that_was_linearised_for_water_is_not_corrected_twice(hardened):
    grid, lines, reconstruct = hardened
    (kev, shares), depths = WIDE.weights(), np.linspace(0, 120, 40)
    seen = -np.log(shares @ np.exp(-np.outer(1000 * mass_attenuation("water", kev), depths)))
    fits = [polyfit(one, mu * depths, [1, 2, 3]) for one, mu in zip(seen, WIDE.attenuation("water"), strict=True)]
    metrics = {"corrections": {"hardening": {"coefficients": [fit[1:] for fit in fits]}}}
    decompose(
        store := write_result(reconstruct(map(polyval, lines, fits)), grid, energies=WIDE.to_json(), metrics=metrics),
        MATERIALS,
    )
    assert_reads_right(open_result(store))


def test_fat_is_not_mistaken_for_hardening():
    grid, amounts = phantom(1)
    skin = (distance(grid, (0, 0, 0)) > 17) & (amounts[0] > 0)
    bins = np.where(
        skin, WIDE.attenuation("fat").reshape(5, 1, 1, 1), linear_bins(WIDE, amounts * [[[[1]]], [[[0.3]]], [[[0]]]])
    )
    decompose(store := write_result(bins, grid, energies=WIDE.to_json()), MATERIALS)
    assert not open_result(store).image("materials").attributes["hardening_removed"]


def test_the_residual_shows_a_material_that_was_left_out():
    grid, amounts = phantom(1)
    gold = distance(grid, (0, 8, 11)) < 3
    bins = linear_bins(MONO, amounts) + np.multiply.outer(MONO.mass_attenuation("gold"), 20 * gold)
    decompose(store := write_result(bins, grid, energies=MONO.to_json()), MATERIALS)
    residual = open_result(store).image("materials/residual").volume[0]
    assert residual[gold].min() > 1000 * residual[~gold].max()


def test_too_much_noise_and_an_assumed_tube_are_warned_of():
    grid, amounts = phantom(1)
    energies = Energies(bins_kev=[[40, 50], [50, 60], [60, 70], [70, 80], [80, 120]])
    bins, metrics = linear_bins(energies, amounts) + noise(grid.shape, 0.002), {"bins": [{"mean_noise": 2e-4}] * 5}
    store = write_result(bins, grid, bins_kev=energies.bins_kev, metrics=metrics)
    warnings = " ".join(decompose(store, MATERIALS))
    assert "typical tungsten tube" in warnings
    assert "iodine by" in warnings


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 70), (20, 9, 5)])
@pytest.mark.parametrize("deviation", [0, 0.001])
def test_air_and_tiny_volumes_decompose(shape, deviation):
    store = write_result(noise(shape, deviation), energies=WIDE.to_json())
    decompose(store, ["water", "iodine"])
    assert open_result(store).image("materials").volume[1].max() < 3


@pytest.mark.parametrize(
    ("energies", "bins", "materials", "basis", "cause"),
    [
        (MONO.select([0, 1]), [0, 1], MATERIALS, None, "2 bins cannot tell 3 materials apart"),
        (MONO, range(5), ["water", "H2O", "iodine"], None, "cannot tell water, H2O apart"),
        (MONO, range(5), ["water", "bone", "calcium"], None, "cannot tell"),
        (MONO, range(5), ["water", "Water"], None, "twice"),
        (MONO, range(5), ["water", "iodene"], None, "iodene"),
        (Energies(), [0, 1], ["water"], None, "energies are not known"),
        (Energies(spectrum={"kvp": 80}), [0, 1], ["water"], None, "energies are not known"),
        (MONO, range(5), ["water"], {"water": [1, 2]}, "2 values for 'water'"),
        (MONO, range(5), ["water"], {"water": [0] * 5}, "no attenuation"),
        (MONO, range(5), ["water"], {"materials": {"water": "wet"}}, "A basis must look like"),
    ],
)
def test_what_cannot_be_decomposed_is_refused(energies, bins, materials, basis, cause):
    with pytest.raises(InputError, match=cause):
        check_materials(energies, bins, materials, basis)


def vials(*places):
    return {
        str(place): {**ROIS[str(place)], "mg_ml": dict(zip(MATERIALS, INSERTS[place], strict=True))} for place in places
    }


def test_a_basis_from_vials_needs_no_energies_and_serves_a_part_of_the_bins():
    grid, amounts = phantom(3)
    bins = linear_bins(MONO, amounts) * np.reshape([0.7, 0.9, 1, 1.1, 1.3], (5, 1, 1, 1)) + noise(grid.shape, 1e-4)
    basis, warnings = fit_basis(open_result(write_result(bins, grid)), vials((8, -11), (-3, 0), (-3, 9), (-3, -9)))
    assert warnings == []
    store = write_result(bins[[0, 1, 4]], grid, bins=[0, 1, 4])
    assert decompose(store, MATERIALS, basis) == []
    assert_reads_right(open_result(store), iodine=0.2)


def test_vials_that_cannot_give_a_basis_are_named():
    grid, amounts = phantom(1)
    result = open_result(write_result(linear_bins(MONO, amounts), grid))
    with pytest.raises(InputError, match="do not determine water, iodine"):
        fit_basis(result, vials((-3, 9)))
    wrong = vials((8, -11), (-12, 0), (-3, 9), (-3, -9))
    wrong["(-3, 9)"]["mg_ml"]["iodine"] = 16
    assert any("'(-3, 9)'" in warning for warning in fit_basis(result, wrong)[1])


def test_an_agent_named_alone_does_not_take_up_the_water_and_the_bone():
    grid, amounts = phantom(1)
    store = write_result(linear_bins(MONO, amounts), grid, energies=MONO.to_json())
    assert decompose(store, ["iodine"]) == []
    np.testing.assert_allclose(open_result(store).image("materials").volume, amounts[2:], atol=0.02)


def test_a_material_that_was_left_out_is_warned_of():
    grid, amounts = phantom(1)
    bins = linear_bins(MONO, amounts * [[[[1]]], [[[1]]], [[[3]]]])
    assert "large residual" in " ".join(decompose(write_result(bins, grid, energies=MONO.to_json()), ["water", "bone"]))


@pytest.mark.parametrize("tables", [True, False])
def test_the_mislabelled_vial_is_named_and_never_a_right_one_alone(tables):
    grid, amounts = phantom(1)
    result = open_result(write_result(linear_bins(MONO, amounts), grid, energies=MONO.to_json() if tables else {}))
    listed = vials(*(place for place, content in INSERTS.items() if content[1] != 300))  # that one is trabecular
    strongest = max(listed, key=lambda name: listed[name]["mg_ml"]["iodine"])
    listed[strongest]["mg_ml"]["iodine"] *= 2
    basis, (warning,) = fit_basis(result, listed)
    assert f"The vial {strongest!r} is" in warning
    assert basis["materials"]["iodine"] == pytest.approx(MONO.mass_attenuation("iodine"), rel=0.01)


def test_a_basis_is_refused_for_other_thresholds_or_corrections():
    grid, amounts = phantom(1)
    result = open_result(write_result(linear_bins(WIDE, amounts), grid, energies=WIDE.to_json()))
    basis = fit_basis(result, vials(*INSERTS))[0]
    assert check_materials(WIDE.select([0, 2, 4]), [0, 2, 4], MATERIALS, basis, corrections=["rings"]).warnings == ()
    moved = Energies([(low + 3, high + 3) for low, high in WIDE.bins_kev], spectrum=WIDE.spectrum)
    with pytest.raises(InputError, match="its bins_kev are"):
        check_materials(moved, range(5), MATERIALS, basis)
    with pytest.raises(InputError, match=r"its corrections are none, and the job's \['hardening'\]"):
        check_materials(WIDE, range(5), MATERIALS, basis, corrections=["hardening"])
