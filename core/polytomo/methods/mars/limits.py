"""Warnings for a scan or a solver that the weights were not trained for."""

from collections.abc import Iterator

from polytomo.geometry.orbit import TURN
from polytomo.methods.mars import Mars
from polytomo.methods.preparation import Overview
from polytomo.networks.weights import Weights
from polytomo.noise.voxel import voxel_snr

# These decide only whether a result warns.
LEAST_SNR = 0.4  # of a voxel, in the noisiest scans that training draws
SLACK = 1.5  # on the widest pixels that training draws


def warnings_for(overview: Overview, params: Mars) -> Iterator[str]:
    vsr = params.weights()["vsr"]
    yield from _outside_training(overview, vsr)
    if not vsr.record["solver"]:
        yield (
            f"The weights {params.vsr_weights} were trained for an earlier solver, and give a worse picture than they "
            f"did there. They need retraining: polytomo train vsr --from {params.vsr_weights}"
        )
    if overview.noise_model.both_signs:
        yield (
            "The line integrals have both signs, as in a difference image. The networks learned only from positive "
            "objects, so small negative regions may be wrong: compare with fbp."
        )


def _outside_training(overview: Overview, weights: Weights) -> Iterator[str]:
    snr = float(voxel_snr(overview.noise_model, overview.grid, overview.sampling)[0])
    ranges = weights.record.get("ranges", {})
    height, width = overview.geometry.pixel_at_axis_mm
    voxel = overview.grid.voxel_mm
    found = []
    views = TURN / overview.orbit.step
    if views < ranges.get("views_per_turn", [0])[0] * 0.99:
        found.append(f"it has {views:.0f} views per turn")
    pixel = max(width / min(voxel[1:]), height / voxel[0] if overview.geometry.rows > 1 else 0)
    if pixel > SLACK * ranges.get("pixel_over_voxel", [0, float("inf")])[1]:
        found.append(f"its pixels are {pixel:.1f} voxels wide")
    if snr < LEAST_SNR:
        found.append(f"its noise is {1 / max(snr, 1e-6):.1f} times its signal in a voxel")
    if found:
        causes = ", and ".join(found)
        yield f"The scan lies outside what the weights were trained on: {causes}. Compare with sirt or tv."
