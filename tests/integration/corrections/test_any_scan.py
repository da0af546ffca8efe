import json
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polytomo.findings import RefusalCode
from tests.support.faulty_scans import Setup, examined, read_all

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
    forced = ["+flux", "+axis", "+rings", "+hardening", "+metal"] if all_on else None
    found = examined(scan, corrections=forced, accept=get_args(RefusalCode))
    assert np.isfinite(read_all(scan, found.corrections).values).all()
    assert json.dumps(found.corrections.report, allow_nan=False)
    assert not any("nan" in finding.message for finding in found.findings)
