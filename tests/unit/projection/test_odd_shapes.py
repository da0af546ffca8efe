"""The kernels check no bounds. Here their arrays lie between fences, on scanners and grids of every odd shape."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.unit.projection import fences


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 400, 100))
def test_nothing_is_read_or_written_out_of_range(first):
    for seed in range(first, first + 100):
        fences.check(seed)


def test_the_fences_catch_a_write_past_the_end():
    with pytest.raises(AssertionError, match="fence"), fences.fenced():
        np.lib.stride_tricks.as_strided(fences.strips.lines(8), (200,))[199] = 0


@pytest.mark.slow
def test_the_code_for_a_lesser_processor_gives_the_same(tmp_path):
    name, features = ("haswell", "+avx,+avx2,+fma") if fences.lanes.WIDTH == 16 else ("generic", "")
    variables = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-m", "tests.unit.projection.fences", tmp_path / "results.npz"]
    subprocess.run(command, env=variables, cwd=Path(__file__).parents[3], check=True)
    with np.load(tmp_path / "results.npz") as theirs:
        assert theirs["width"] == 8
        for key, ours in fences.samples().items():
            np.testing.assert_allclose(theirs[key], ours, atol=2e-4 * np.abs(ours).max(), err_msg=key)
