import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polytomo.inspection import inspect_scan
from tests.support.faulty_scans import Setup, corrected, read_all

SETUPS = st.builds(
    Setup,
    beam=st.sampled_from(["cone", "fan", "parallel"]),
    rows=st.sampled_from([1, 2, 5]),
    columns=st.sampled_from([2, 3, 9, 17, 40]),
    views=st.sampled_from([1, 2, 7, 13, 30]),
    arc=st.sampled_from([20, 180, 360, 900]),
    rise=st.sampled_from([0, 4, -60]),
    offset=st.sampled_from([0, 30]),
)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(SETUPS, st.sampled_from(["zeros", "noise", "wild", "holes"]), st.booleans())
def test_corrections_give_finite_values_for_any_scan(tmp_path_factory, setup, content, all_on):
    random, shape = np.random.default_rng(0), (2, setup.views, setup.rows, setup.columns)
    values = (content != "zeros") * (random.random(shape) + np.hanning(setup.columns))
    values *= 300 if content == "wild" else 1
    values[(random.random(shape) < 0.4) & (content == "holes")] = np.nan
    scan = setup.write(tmp_path_factory.mktemp("any"), values)
    found = corrected(scan, "pixels", *["flux", "axis", "rings", "hardening"] * all_on)
    assert np.isfinite(read_all(scan, found).values).all()
    assert json.dumps(found.state()[0], allow_nan=False)
    assert not any("nan" in warning for warning in inspect_scan(scan, np.arange(setup.views), found).warnings)
