import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.result.metrics import VolumeMetrics, fidelity, psnr, ssim
from tests.unit.result.samples import distance, random_volume

GRID = Grid((6, 160, 160), (0.5, 0.25, 0.25))
RISE_IN_SIGMAS = 2.563


def limb(blur_mm=0.2):
    muscle = ndtr((17 - distance(GRID, (0, 0.3, -0.4), (1, 2))) / blur_mm)
    bone = ndtr((4 - distance(GRID, (0, 5, 3), (1, 2))) / blur_mm)
    return np.stack([0.03 * muscle + 0.06 * bone, 0.02 * muscle + 0.02 * bone])


def noise(deviations, blur=0.0):
    field = gaussian_filter(np.random.default_rng(1).normal(size=(2, *GRID.shape)), (0, 0, blur, blur))
    return field / field.std() * np.reshape(deviations, (2, 1, 1, 1))


def metrics_of(volume, grid=GRID, rois=None, truth=None, cuts=()):
    metrics = VolumeMetrics(grid, len(volume), rois, None if truth is None else lambda a, b: truth[:, a:b])
    for part in np.split(volume, cuts, axis=1):
        metrics.add(part)
    return metrics.finish()


def figure(metrics, name):
    return [one[name] for one in metrics["bins"]]


def test_psnr_and_ssim_agree_with_scikit_image(monkeypatch):
    monkeypatch.setattr(fidelity, "_BLOCK_BYTES", 4 * 4 * 2 * 160**2)
    truth = limb() * np.linspace(0.5, 1, 6)[:, None, None]
    volume = truth + noise([0.002, 0.004])
    metrics = metrics_of(volume, truth=truth)
    for x, true, found in zip(volume, truth, metrics["bins"], strict=True):
        expected = peak_signal_noise_ratio(true, x, data_range=true.max())
        assert [found["psnr_db"], psnr(x, true)] == pytest.approx([expected] * 2, abs=1e-4)
        expected = structural_similarity(true, x, data_range=true.max(), channel_axis=0)
        assert [found["ssim"], ssim(x, true)] == pytest.approx([expected] * 2, abs=1e-4)


@pytest.mark.parametrize("blur", [0, 0.8])
def test_noise_is_that_of_tissue_though_air_is_clean(blur):
    volume = limb() + noise([0.003, 0.0005], blur) * (limb() > 0.001)
    assert figure(metrics_of(volume), "noise") == pytest.approx([0.003, 0.0005], rel=0.07)


def test_crowded_anatomy_is_not_taken_for_noise():
    tissues = gaussian_filter(np.random.default_rng(2).normal(size=GRID.shape), (0, 4, 4)) > 0
    volume = limb() * (1 + gaussian_filter(0.5 * tissues, (0, 0.7, 0.7))) + noise([0.0005, 0.0005])
    assert figure(metrics_of(volume), "noise") == pytest.approx([0.0005, 0.0005], rel=0.1)


def test_the_noise_spectrum_has_the_level_and_shape_of_the_filter():
    white = metrics_of(limb() + noise([0.001, 0.002]))["noise_spectrum"]
    assert np.mean(white["power"], axis=1) == pytest.approx(np.square([0.001, 0.002]) * 0.25**2, rel=0.06)
    assert white["frequency_per_mm"][-1] == 2
    smooth = metrics_of(limb() + noise([0.001, 0.002], blur=0.8))["noise_spectrum"]
    transfer = np.exp(-((2 * np.pi * 0.8 * 0.25 * np.array(smooth["frequency_per_mm"][1:4])) ** 2))
    assert np.divide(smooth["power"][0][1:4], smooth["power"][0][1]) == pytest.approx(transfer / transfer[0], rel=0.25)


@pytest.mark.parametrize("blur_mm", [0.1, 0.2, 0.4])
@pytest.mark.parametrize("deviation", [0, 0.002])
def test_edge_width_is_the_blur_whatever_the_noise(blur_mm, deviation):
    metrics = metrics_of(limb(blur_mm) + noise([deviation, deviation]))
    assert figure(metrics, "edge_width_mm") == pytest.approx([RISE_IN_SIGMAS * blur_mm] * 2, rel=0.15)


def test_rois_and_contrast():
    volume = (limb() + noise([0.002, 0.001])).astype(np.float32)
    rois = {"bone": {"center_mm": [1, 5, 3], "radius_mm": 2.1}, "muscle": {"center_mm": [0, -6, 2], "radius_mm": 1.3}}
    metrics = metrics_of(volume, rois=rois)
    bone, muscle = (volume[:, distance(GRID, roi["center_mm"]) <= roi["radius_mm"]] for roi in rois.values())
    found = metrics["rois"]["bone"]
    assert found["voxels"] == bone.shape[1]
    np.testing.assert_allclose([found["mean"], found["std"]], [bone.mean(1), bone.std(1)], rtol=1e-4)
    np.testing.assert_allclose(found["snr"], bone.mean(1) / bone.std(1), rtol=1e-4)
    expected = (bone.mean(1) - muscle.mean(1)) / np.sqrt((bone.var(1) + muscle.var(1)) / 2)
    np.testing.assert_allclose(metrics["cnr"]["bone"]["muscle"], expected, rtol=1e-4)


def test_no_figure_depends_on_the_cuts():
    volume, rois = limb() + noise([0.002, 0.001]), {"a": {"center_mm": [0, 0, 0], "radius_mm": 3}}
    assert metrics_of(volume, rois=rois, truth=limb(), cuts=[1, 1, 4]) == metrics_of(volume, rois=rois, truth=limb())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (128, 1, 20, 20), (2, 3, 2, 40), (1, 9, 5, 5)])
@pytest.mark.parametrize("scale", [0, 1, -1])
def test_any_volume_gives_figures_or_null(shape, scale):
    volume = scale * random_volume(*shape)
    metrics = metrics_of(volume, Grid(shape[1:], (1, 1, 1)), {"a": {"center_mm": [0, 0, 0], "radius_mm": 1}}, volume)
    assert figure(metrics, "psnr_db") == [None] * shape[0]
    assert all(value is None or np.isfinite(value) for one in metrics["bins"] for value in one.values())


@pytest.mark.parametrize(
    ("roi", "cause"),
    [
        ({"center_mm": [9, 0, 0], "radius_mm": 1}, "'a' holds no voxel.*z -1.5 to 1.5"),
        ({"center_mm": [0, 0, 0], "radius_mm": 0.2}, "holds no voxel"),
        ({"center_mm": [0, 0], "radius_mm": 1}, "a.center_mm"),
        ({"center_mm": [0, 0, 0], "radius_mm": -1}, "a.radius_mm"),
    ],
)
def test_bad_rois_are_named(roi, cause):
    with pytest.raises(InputError, match=cause):
        VolumeMetrics(GRID, 1, {"a": roi})
