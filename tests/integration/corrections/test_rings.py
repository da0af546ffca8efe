import numpy as np
import pytest

from polytomo.corrections.rings import Rings
from polytomo.geometry import Grid
from polytomo.simulation.exact import ExactPhantom, asymmetric_phantom
from polytomo.solvers.fbp import fbp
from tests.support.faulty_scans import Setup, corrected, counted, read_all, rod, warned

GRID = Grid((4, 80, 80), (1, 1, 1))
LIMB = asymmetric_phantom(40, height_mm=30)
SETUPS = {"circle": Setup(views=96), "helix": Setup(views=192, arc=720, rise=20)}


def image(scan, found):
    return fbp(read_all(scan, found).values, scan.geometry, GRID).numpy()


def gain_errors(kind, rows, columns, seed):
    random = np.random.default_rng(seed)
    if kind == "all pixels":
        return random.normal(0, 0.02, (rows, columns))
    lone = random.random((rows if kind == "some pixels" else 1, columns)) < 0.06
    return 0.02 * random.choice([-1, 1], lone.shape) * lone


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["all pixels", "some pixels", "some columns"])
@pytest.mark.parametrize("name", SETUPS)
def test_errors_of_gain_are_warned_of_and_mostly_removed(tmp_path, name, kind):
    setup = SETUPS[name]
    counts = counted(LIMB.project(setup.geometry()), 20_000).astype(np.float32)
    sound = setup.write(tmp_path, counts, 20_000)
    truth = image(sound, corrected(sound))
    left = []
    for seed in range(5, 9):
        gains = 1 + gain_errors(kind, setup.rows, setup.columns, seed)
        scan = setup.write(tmp_path, (counts * gains).round(), 20_000)
        plain, found = corrected(scan), corrected(scan, "rings")
        before, after = (np.sqrt(np.mean((image(scan, corrections) - truth) ** 2)) for corrections in (plain, found))
        left.append(after / before)
        if seed == 5:
            assert ["`rings`" in warning for warning in warned(scan)] == [True] and warned(scan, "rings") == []
    # Lone faults that crowd together, or lie on the object's outline, are partly left.
    assert max(left) < (0.4 if kind == "all pixels" else 0.8)
    assert np.median(left) < 0.45


@pytest.mark.parametrize("photons", [None, 3000])
@pytest.mark.parametrize("rows", [1, 6])
@pytest.mark.parametrize(
    "inner",
    [[rod(0, 0, 10.3, 0.02)], [rod(0, 0, 6, 0.002)], [rod(0, 0, 0.7, 0.3)], [rod(0, 0, 15, 0.1), rod(0, 0, 14, -0.1)]],
    ids=["cylinder", "faint cylinder", "wire", "tube"],
)
def test_what_is_centred_on_the_axis_is_not_taken_for_rings(tmp_path, inner, rows, photons):
    setup = Setup("fan", rows=rows, views=96)
    exact = ExactPhantom([rod(0, 0, 36, 0.02), rod(22, 5, 5, 0.02), *inner]).project(setup.geometry())
    scan = setup.write(tmp_path, exact if photons is None else counted(exact, photons), photons)
    assert warned(scan) == []
    assert np.abs(corrected(scan, "rings").step(Rings).gains).max() < (0.002 if photons is None else 0.02)
