"""The projector against exact chords, ASTRA's 2-D code and its own transpose."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from polytomo import InputError, Projector
from polytomo.geometry import Detector, Geometry, Grid
from polytomo.projection.cpu import strip_pair
from polytomo.projection.ray_table import uses_strips
from polytomo.simulation.exact import Ellipsoid, ExactPhantom, asymmetric_phantom
from tests.support.scanners import SCANNERS
from tests.unit.projection.oracles import difference, mismatch, noise

FINE = Grid((116, 160, 160), (0.36,) * 3)
SHAPES = ExactPhantom(  # round ones: a flat face along the rays would measure the voxels, not the projector
    [
        Ellipsoid((0, 0.5, -0.3), (20, 22, 25), [0.02], turn_deg=20),
        Ellipsoid((2, 5, -8), (6, 4, 5), [0.03]),
        Ellipsoid((-3, -9, 6), (4, 6, 3), [0.02]),
    ]
)
KINDS = ["cone", "helix", "fan", "one slice", "free poses"]


@pytest.fixture(scope="module")
def voxels():
    return torch.from_numpy(SHAPES.voxelize(FINE, 2))


@pytest.mark.parametrize("name", SCANNERS)
def test_it_is_within_a_hundredth_of_exact_chords(name, voxels):
    """Rows are thinner than slices here: a taller one is a mean over its height, and no chord."""
    geometry = SCANNERS[name].geometry
    geometry = geometry[:: geometry.views // 7]
    thin = replace(geometry.detector, rows=4 * geometry.rows, pixel_mm=np.divide(geometry.detector.pixel_mm, (4, 1)))
    geometry = replace(geometry, detector=thin, rows=thin.rows)
    assert difference(Projector(geometry, FINE).forward(voxels), SHAPES.project(geometry)) < 0.01


@pytest.mark.parametrize("name", SCANNERS)
def test_the_adjoint_is_the_transpose(name):
    assert mismatch(Projector(SCANNERS[name].geometry[::3], SCANNERS[name].grid), bins=2) < 1e-4


@pytest.mark.parametrize("beam", ["fan", "parallel"])
def test_a_slice_agrees_with_astra(beam):
    astra = pytest.importorskip("astra")
    angles, grid = np.arange(50) * 7.1, Grid((1, 60, 72), (1, 1, 1))
    ours = Projector(Geometry.orbit(beam, Detector(1, 100, (1, 1.1)), angles, None, 200, 290), grid)
    image = torch.from_numpy(asymmetric_phantom(28.0).voxelize(grid))
    kind, distances = ("line_fanflat", ("fanflat", 200, 90)) if beam == "fan" else ("linear", ("parallel",))
    rays = astra.create_proj_geom(distances[0], 1.1, 100, np.radians(angles), *distances[1:])
    theirs = astra.OpTomo(astra.create_projector(kind, rays, astra.create_vol_geom(60, 72)))
    sinogram, back = theirs.FP(image[0, 0].flip(0).numpy()), ours.adjoint
    # ASTRA has Joseph's kernel only for parallel beams. Its line kernel for fans back-projects with a moiré of 3%.
    allowed = (0.02, 0.04) if beam == "fan" else (1e-3, 1e-3)
    assert difference(ours.forward(image)[0, :, 0], sinogram) < allowed[0]
    assert difference(back(torch.from_numpy(sinogram)[None, :, None])[0, 0].flip(0), theirs.BP(sinogram)) < allowed[1]


@pytest.mark.parametrize("beam", ["cone", "fan", "parallel"])
@pytest.mark.parametrize(("about", "degrees"), [("x", 1), ("y", -12), ("x", 25), ("y", 176), ("x", 65)])
def test_tilted_scanners_are_within_a_hundredth_of_exact_chords(beam, about, degrees, voxels):
    """All but the steepest take the strip kernel, upside down too."""
    geometry = Geometry.orbit(beam, Detector(40, 36, (0.5, 2)), np.arange(5) * 70.0 + 9, None, 300, 450)
    geometry = geometry.moved([0, 0, 0], Rotation.from_euler(about, degrees, degrees=True).as_matrix())
    assert uses_strips(geometry, FINE) == (degrees != 65)
    assert difference(Projector(geometry, FINE).forward(voxels), SHAPES.project(geometry)) < 0.01
    assert mismatch(Projector(geometry, FINE.coarsened((2, 4, 4))), bins=2) < 1e-4


def scene(name):
    return Projector(SCANNERS[name].geometry[::9], SCANNERS[name].grid)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("bins", [2, 5, 19])
def test_a_bin_does_not_depend_on_the_others(name, bins):
    projector = scene(name)
    for apply, shape in ((projector.forward, projector.volume.shape), (projector.adjoint, projector.geometry.shape)):
        given = noise(bins, *shape)
        assert difference(apply(given), torch.cat([apply(one[None]) for one in given])) < 1e-5


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("threads", [2, 7])
def test_threads_and_a_small_workspace_change_nothing(name, threads, monkeypatch):
    projector = scene(name)
    x, y = noise(3, *projector.volume.shape), noise(3, *projector.geometry.shape)
    monkeypatch.setenv("POLYTOMO_THREADS", "1")
    wanted = projector.forward(x), projector.adjoint(y)
    monkeypatch.setenv("POLYTOMO_THREADS", str(threads))
    monkeypatch.setattr(strip_pair, "WORKSPACE", 2**16)
    assert difference(scene(name).forward(x), wanted[0]) < 1e-5
    assert difference(scene(name).adjoint(y), wanted[1]) < 1e-5


@pytest.mark.parametrize(
    "name", ["cone", "helix of chips", "fan", "parallel", "free poses", "rolled chips", "fine voxels"]
)
@pytest.mark.parametrize("rows", [1, 6])
def test_a_window_of_rows_gives_those_rows(name, rows):
    whole = scene(name)
    x, first = noise(2, *whole.volume.shape), np.arange(whole.geometry.views) % 4
    wanted = torch.stack(
        [view[:, at : at + rows] for view, at in zip(whole.forward(x).unbind(1), first, strict=True)], 1
    )
    assert difference(Projector(whole.geometry.window(first, rows), whole.volume).forward(x), wanted) < 1e-4


def test_a_cone_of_one_row_gives_every_bin_the_same_lengths():
    geometry = Geometry.orbit("cone", Detector(1, 9, (3, 1.5)), [0], None, 40, 60)
    rays = Projector(geometry, Grid((1, 6, 5), (1, 0.8, 1.25))).forward(torch.ones(30, 1, 6, 5))
    assert rays[:, 0, 0, 4].tolist() == pytest.approx([rays[0, 0, 0, 4].item()] * 30)


def test_gradients_run_through_both_directions_twice():
    projector = scene("helix")
    x, y = noise(2, *projector.volume.shape).requires_grad_(), noise(2, *projector.geometry.shape).requires_grad_()
    (gradient,) = torch.autograd.grad((projector.forward(x) - y).square().sum() / 2, x, create_graph=True)
    assert difference(gradient.detach(), projector.adjoint(projector.forward(x) - y).detach()) < 1e-5
    (mixed,) = torch.autograd.grad(gradient.sum(), y)
    assert difference(mixed, -projector.forward(torch.ones_like(x))) < 1e-5


def test_batch_axes_give_what_each_entry_gives_alone():
    projector = scene("cone")
    for apply, shape in ((projector, projector.volume.shape), (projector.adjoint, projector.geometry.shape)):
        given = noise(2, 3, 2, *shape)
        alone = torch.stack([torch.stack([apply(one) for one in row]) for row in given])
        assert apply(given).shape == alone.shape
        assert difference(apply(given), alone) < 1e-5


def test_it_is_a_layer_that_trains_and_survives_pickling_after_use():
    projector = scene("helix")
    model = torch.nn.Sequential(torch.nn.PReLU(init=0.5), projector)
    x = noise(2, 1, *projector.volume.shape) - 0.5
    model(x).sum().backward()
    wanted = (projector.adjoint(torch.ones(2, 1, *projector.geometry.shape)) * x.clamp(max=0)).sum()
    assert model[0].weight.grad.item() == pytest.approx(wanted.item(), rel=1e-4)
    assert list(model.state_dict()) == ["0.weight"]
    for copied in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert torch.equal(copied(x), model(x))


def test_any_layout_and_real_type_is_taken_and_left_unchanged():
    projector = scene("cone")
    x = noise(2, *projector.volume.shape)
    odd = x.double().permute(3, 1, 0, 2).contiguous().permute(2, 1, 3, 0)
    assert torch.equal(projector.forward(odd), projector.forward(x))
    assert torch.equal(x, noise(2, *projector.volume.shape))


@pytest.mark.parametrize(
    "shape", [(12, 64, 64), (1, 12, 64, 63), (0, 12, 64, 64), (2, 0, 12, 64, 64), (1, 12, 64, 64, 1)]
)
def test_another_shape_never_reaches_the_kernels(shape):
    with pytest.raises(InputError, match=r"expected \(bin, z, y, x\) = \(any, 12, 64, 64\)"):
        scene("cone").forward(torch.zeros(shape))
