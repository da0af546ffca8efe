"""The Triton kernels in the interpreter. `polytomo doctor --without-card` adds every geometry, and compiles them."""

import pytest

from tests.unit.devices import interpreter, jobs
from tests.unit.projection import scales

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(20))
def test_odd_shapes_give_the_cpus_values_and_stay_in_range(seed, interpreted):
    assert max(interpreted(interpreter.odd_scene, seed)) < 1e-3


@pytest.mark.parametrize("kind", scales.KINDS)
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_projections_are_right_at_any_scale(kind, seed, interpreted):
    interpreted(interpreter.projections_at_scale, kind, seed)


@pytest.mark.parametrize(("kind", "seed"), [("cone", 0), ("arc", 1), ("parallel", 2)])
def test_fbp_is_right_at_any_scale(kind, seed, interpreted):
    interpreted(interpreter.fbp_at_scale, kind, seed)


@pytest.mark.parametrize("name", ["one slice", "fast helix", "displaced helix", "fan helix"])
def test_fbp_gives_the_cpus_values(name, interpreted):
    assert interpreted(interpreter.fbp_of_noise, name) < 1e-4


def test_blocks_are_tuned_once_and_the_trials_leave_no_trace(interpreted):
    (first, timed), (second, timed_again) = interpreted(interpreter.tuned_back_projection)
    assert max(first, second) < 1e-5
    assert timed > 1 and timed_again == 0


@pytest.mark.parametrize("name", ["cone", "wide cone", "rolled chips"])
def test_back_projection_in_bands_takes_each_step_once(name, interpreted):
    assert interpreted(interpreter.back_projection_in_bands, name) < 1e-4


def test_offsets_beyond_32_bits(interpreted):
    assert interpreted(interpreter.far_corner) == pytest.approx(4.0)


def test_a_whole_mars_job_gives_the_cpus_picture_and_stays_on_the_device(interpreted, small_scan):
    volume, transfers = interpreted(interpreter.mars_job, small_scan)
    wanted = jobs.reconstructed(small_scan, "mars", "cpu", params=jobs.briefly("mars"))
    assert jobs.difference(volume, wanted) < 0.005
    jobs.assert_data_go_up_and_come_down_once(transfers)


def test_a_result_names_the_back_end(interpreted, small_scan):
    assert interpreted(interpreter.provenance, small_scan) == "triton"
