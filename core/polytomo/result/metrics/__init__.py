"""What is measured in a volume while it streams past."""

from polytomo.result.metrics.fidelity import psnr, ssim
from polytomo.result.metrics.volume import VolumeMetrics

__all__ = ["VolumeMetrics", "psnr", "ssim"]
