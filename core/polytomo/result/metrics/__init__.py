"""Image quality metrics: noise, sharpness, fidelity to a known truth, and task-based figures."""

from polytomo.result.metrics.fidelity import psnr, ssim
from polytomo.result.metrics.volume import VolumeMetrics

__all__ = ["VolumeMetrics", "psnr", "ssim"]
