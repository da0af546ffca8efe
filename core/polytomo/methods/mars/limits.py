"""Whether a scan lies within what the weights were trained on."""

from collections.abc import Iterator

from polytomo.geometry.orbit import TURN
from polytomo.methods.preparation import Overview
from polytomo.networks.weights import Weights

LEAST_CONTRAST = 0.4  # tissue over a voxel's noise, in the noisiest scans that training draws
SLACK = 1.5


def outside_training(overview: Overview, weights: Weights, contrast: float) -> Iterator[str]:
    ranges, (height, width) = weights.record.get("ranges", {}), overview.geometry.pixel_at_axis_mm
    voxel, found = overview.grid.voxel_mm, []
    views = TURN / overview.orbit.step
    if views < ranges.get("views_per_turn", [0])[0] * 0.99:
        found.append(f"it has {views:.0f} views a turn")
    pixel = max(width / min(voxel[1:]), height / voxel[0] if overview.geometry.rows > 1 else 0)
    if pixel > SLACK * ranges.get("pixel_over_voxel", [0, float("inf")])[1]:
        found.append(f"its pixels are {pixel:.1f} voxels wide")
    if contrast < LEAST_CONTRAST:
        found.append(f"its noise is {1 / max(contrast, 1e-6):.1f} times its signal in a voxel")
    if found:
        causes = ", and ".join(found)
        yield f"The scan lies outside what the weights were trained on: {causes}. Compare with sirt or tv."
