"""The quality gate's scan and its scores. As a script, it records the scores of the code that it runs with.

    python tests/acceptance/quality_gate/scoring.py

`wrist.zip` was made once, by `polytomo simulate` of the release `d31a46f` with the flags in `SIMULATION`, and is stored
so that no change to the simulator can move the gate. `scores.json` holds the scores of the release `2799009`, but
for `mars`, which has since given up 0.18 dB to keep what stands clear of the noise. Record them again only to raise
them.
"""

import json
from pathlib import Path

import numpy as np
import zarr

import polytomo

SIMULATION = "--size 64 --slices 6 --voxel-mm 0.8 --circle --views 60 --photons 6000 --no-hardening"
SCAN, SCORES = (Path(__file__).with_name(name) for name in ("wrist.zip", "scores.json"))
METHODS = ("mars", "fbp", "sirt", "tv", "huber", "jtv", "tnv", "dtv", "uconnect", "soul", "low2high", "s2s")
TV_STRENGTHS = (1.0, 1.4, 2.0, 2.8)
TV_ITERATIONS = 80  # twice the default, so that the baseline has converged


def psnr_db(method, **options):
    """The mean PSNR over the bins, computed here so that it does not depend on the product's metrics."""
    with zarr.storage.ZipStore(SCAN, mode="r") as store:
        truth = zarr.open_array(store, path="reference", mode="r")[:]
    errors = polytomo.reconstruct(SCAN, method, device="cpu", **options).volume - truth
    return float(np.mean(10 * np.log10(truth.max(axis=(1, 2, 3)) ** 2 / np.square(errors).mean(axis=(1, 2, 3)))))


def tuned_tv_db():
    """The best score of `tv` over its strength, which must lie inside the range that is tried."""
    scores = [psnr_db("tv", params={"strength": strength, "iterations": TV_ITERATIONS}) for strength in TV_STRENGTHS]
    assert 0 < np.argmax(scores) < len(scores) - 1, f"the best strength is at an end of the range: {scores}"
    return max(scores)


if __name__ == "__main__":
    recorded = {"tuned tv": tuned_tv_db(), "mars from half the views": psnr_db("mars", view_step=2)}
    recorded |= {method: psnr_db(method) for method in METHODS}
    SCORES.write_text(json.dumps({name: round(score, 3) for name, score in recorded.items()}, indent=1) + "\n")
