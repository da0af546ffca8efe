"""No method may give a worse picture than it did in the release, and `mars` must keep its lead over tuned `tv`."""

import json

import pytest

from tests.acceptance.quality_gate.scoring import METHODS, SCORES, psnr_db, tuned_tv_db

RECORDED = json.loads(SCORES.read_text())
TOLERANCE_DB = 0.1
LEAST_LEAD_DB = 3  # half the squared error; the release led by 6.4 dB, and a better `tv` may take some of that


@pytest.mark.parametrize("method", METHODS)
def test_a_method_keeps_its_score(method):
    assert psnr_db(method) >= RECORDED[method] - TOLERANCE_DB


def test_mars_from_half_the_views_beats_tuned_tv_from_all():
    mars, tv = psnr_db("mars", view_step=2), tuned_tv_db()
    assert tv >= RECORDED["tuned tv"] - TOLERANCE_DB
    assert mars >= RECORDED["mars from half the views"] - TOLERANCE_DB
    assert mars > tv + LEAST_LEAD_DB
