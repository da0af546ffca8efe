"""RTK and mbirjax on the same scan. Neither knows bins, so each runs one; its time is multiplied by their number."""

import warnings
from importlib import metadata
from typing import Any

import numpy as np

from polytomo.benchmark.scene import BINS, SOURCE_AXIS_MM, SOURCE_DETECTOR_MM, Scene
from polytomo.benchmark.timing import seconds
from polytomo.runtime import threads

MBIRJAX_VIEW_STEP = 3


def installed() -> bool:
    return all(any(metadata.distributions(name=name)) for name in ("itk-rtk", "mbirjax"))


class Rtk:
    """RTK's filters. Its X, Y and Z are our x, z and −y, and the changes of layout are not timed."""

    def __init__(self, scene: Scene) -> None:
        import itk

        with warnings.catch_warnings(action="ignore"):
            self._itk, self._rtk, self._scene = itk, itk.RTK, scene
            itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads())
            self._orbit = self._rtk.ThreeDCircularProjectionGeometry.New()
        for angle in scene.angles_deg.tolist():
            self._orbit.AddProjection(SOURCE_AXIS_MM, SOURCE_DETECTOR_MM, angle)
        self._kind = itk.Image[itk.F, 3]

    def forward(self) -> tuple[float, np.ndarray]:
        """Returns the seconds, and the first bin's (view, row, column)."""
        method = self._rtk.JosephForwardProjectionImageFilter[self._kind, self._kind]
        return self._timed(
            method, self._rays(np.zeros(self._scene.geometry.shape)), self._voxels(self._scene.volume[0])
        )

    def joseph_back(self, rays: np.ndarray) -> float:
        return self._back(self._rtk.JosephBackProjectionImageFilter[self._kind, self._kind], rays)

    def voxel_back(self, rays: np.ndarray) -> float:
        return min(self._back(self._rtk.BackProjectionImageFilter[self._kind, self._kind], rays) for _ in range(2))

    def fdk(self, rays: np.ndarray) -> float:
        return min(self._back(self._rtk.FDKConeBeamReconstructionFilter[self._kind], rays) for _ in range(2))

    def _back(self, method: Any, rays: np.ndarray) -> float:
        return self._timed(method, self._voxels(np.zeros(self._scene.grid.shape)), self._rays(rays))[0]

    def _timed(self, method: Any, empty: Any, given: Any) -> tuple[float, np.ndarray]:
        step = method.New()
        step.SetInput(0, empty)
        step.SetInput(1, given)
        step.SetGeometry(self._orbit)
        return BINS * seconds(step.Update, 1, warm=False), self._itk.array_from_image(step.GetOutput())

    def _voxels(self, volume: np.ndarray) -> Any:
        return self._centred(volume.transpose(1, 0, 2)[::-1], self._scene.grid.voxel_mm[0])

    def _rays(self, rays: np.ndarray) -> Any:
        return self._centred(rays, self._scene.geometry.detector.pixel_mm[0])

    def _centred(self, values: np.ndarray, spacing: float) -> Any:
        image = self._itk.image_from_array(np.ascontiguousarray(values, np.float32))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([(1 - count) / 2 * spacing for count in values.shape[::-1]])
        return image


def mbirjax_seconds(scene: Scene) -> tuple[float, float]:
    """Times both directions, once compiled, on a share of the views, and scales that to all. It uses every core."""
    import mbirjax  # before jax, so that it can give jax a device for each core

    angles, (_, rows, columns) = np.radians(scene.angles_deg[::MBIRJAX_VIEW_STEP]), scene.geometry.shape
    model = mbirjax.ConeBeamModel((len(angles), rows, columns), angles, SOURCE_DETECTOR_MM, SOURCE_AXIS_MM)
    pixel, volume = scene.geometry.detector.pixel_mm[0], scene.volume[0].transpose(1, 2, 0).copy()
    sizes = {"delta_det_row": pixel, "delta_det_channel": pixel, "delta_voxel": scene.grid.voxel_mm[0]}
    model.set_params(verbose=0, no_warning=True, recon_shape=volume.shape, **sizes)
    rays, scale = model.forward_project(volume), BINS * scene.geometry.views / len(angles)
    forward = seconds(lambda: np.asarray(model.forward_project(volume)), 1, warm=False)
    return scale * forward, scale * seconds(lambda: np.asarray(model.back_project(rays)), 1)
