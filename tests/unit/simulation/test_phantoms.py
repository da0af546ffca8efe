import numpy as np
import pytest
import torch

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.physics import Energies
from polytomo.simulation.anatomy.canvas import Canvas
from polytomo.simulation.anatomy.forms import draw_tube
from polytomo.simulation.anatomy.limb import LAYOUTS
from polytomo.simulation.anatomy.texture import STYLES
from polytomo.simulation.phantoms import limb_phantom, texture_phantom

KINDS = [(limb_phantom, kind) for kind in LAYOUTS] + [(texture_phantom, kind) for kind in STYLES]
GRID = Grid((10, 48, 48), (0.4, 0.4, 0.4))
AT_60_KEV = Energies(effective_kev=[60])


def in_water_units(phantom):
    return phantom.attenuation(AT_60_KEV)[0] / AT_60_KEV.attenuation("water")[0]


def blank(grid):
    return Canvas.blank(grid, grid, np.random.default_rng(0))


@pytest.mark.parametrize(("make", "kind"), KINDS)
@pytest.mark.parametrize("grid", [GRID, Grid((1, 61, 75), (2, 0.01, 0.01), (5, 1, 1)), Grid((3, 16, 16), (3, 1, 1))])
def test_every_kind_is_physical_and_stays_in_the_field(make, kind, grid):
    values = in_water_units(make(grid, 3, kind=kind, metal=False))
    assert values.shape == grid.shape
    assert values.min() >= 0 and 0.7 < values.max() < 7
    assert (values.max(axis=(1, 2)) > 0.5).all()
    assert values[:, [0, 0, -1, -1], [0, -1, 0, -1]].max() < 0.01


@pytest.mark.parametrize("make", [limb_phantom, texture_phantom])
def test_the_seed_decides(make):
    first, again, other = (in_water_units(make(GRID, seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.abs(first - other).mean() > 0.05


def test_a_limb_holds_fat_muscle_and_bone_and_changes_along_z():
    values = in_water_units(limb_phantom(Grid((24, 96, 96), (1, 1, 1)), 0, kind="forearm", agents=(), metal=False))
    for low, high in [(0.88, 0.95), (1.02, 1.08), (1.5, 4)]:
        assert np.mean((values > low) & (values < high)) > 0.01
    assert np.abs(values[0] - values[-1]).mean() > 0.03


def test_agents_and_metal_appear_when_asked_for():
    maps = limb_phantom(GRID, 0, kind="thigh", agents=["gold"], metal=True).concentrations
    assert 1 < maps["gold"].max() <= 24
    assert max(maps[name].max() for name in ("titanium", "steel") if name in maps) > 1000
    assert set(limb_phantom(GRID, 0, agents=(), metal=False).concentrations) == {"water", "fat", "bone"}


@pytest.mark.parametrize(("slices", "fine"), [(4, 8), (1, 1)])
def test_averaging_an_oversampled_phantom_keeps_its_mass(slices, fine):
    grid = Grid((slices, 24, 24), (1, 1, 1))
    phantom = limb_phantom(grid, 0, oversample=2)
    assert phantom.grid.shape == (fine, 48, 48)
    coarse = in_water_units(phantom.averaged(grid))
    assert coarse.shape == grid.shape
    assert coarse.mean() == pytest.approx(in_water_units(phantom).mean(), rel=1e-4)


def test_an_unknown_kind_is_refused():
    with pytest.raises(InputError, match="did you mean 'wrist'"):
        limb_phantom(GRID, 0, kind="rist")


def test_a_field_has_unit_variance_and_the_correlation_of_its_width():
    field = blank(Grid((64, 64, 64), (1, 1, 1))).field(1.5, stretch=2)
    assert float(field.var()) == pytest.approx(1, abs=0.1)
    for axis, lag in [(0, 6), (1, 3), (2, 3)]:
        assert float((field * field.roll(lag, axis)).mean()) == pytest.approx(np.exp(-1), abs=0.08)


def test_what_is_thinner_than_a_voxel_keeps_its_volume():
    canvas = blank(Grid((20, 20, 20), (1, 1, 1)))
    assert float(canvas.sheet(canvas.coordinates()[2] - 0.3, 0.2).sum()) == pytest.approx(0.2)
    cover = torch.zeros(canvas.shape)
    draw_tube(canvas, cover, np.array([-30, -3.0, 2.2]), np.array([30, 3.0, -2.1]), 0.3)
    assert float(cover.sum()) == pytest.approx(np.pi * 0.09 * 20, rel=0.4)
