import json

import numpy as np
import pytest

from tests.support.shell import polytomo_status
from tests.unit.qa.drawn_phantoms import CONTENTS, draw, result_of, vial_list

HOSTILE = r"<script>$\frac{$"


@pytest.mark.slow
def test_the_exit_status_the_page_and_the_baseline(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    listed = {HOSTILE if name == "iodine 5" else name: vial for name, vial in vial_list().items()}
    (tmp_path / "vials.json").write_text(json.dumps(listed), encoding="utf-8-sig")
    result_of(draw(), path=tmp_path / "monday.zarr", label=HOSTILE)
    result_of(draw(CONTENTS | {"iodine 5": {"iodine": 8}}), path=tmp_path / "tuesday.zarr")
    result_of(np.zeros_like(draw()), path=tmp_path / "air.zarr")

    assert polytomo_status("qa", "monday.zarr") == 0
    assert polytomo_status("qa", "monday.zarr", "--vials", "vials.json") == 0
    assert polytomo_status("qa", "tuesday.zarr", "--baseline", "monday-qa.json") == 1
    assert f"wrong_vial: The vial {HOSTILE!r}" in capsys.readouterr().out
    page, figures = ((tmp_path / f"tuesday-qa.{kind}").read_text() for kind in ("html", "json"))
    assert "data:image/png" in page and "&lt;script&gt;" in page and "<script" not in page
    assert (json.loads(figures)["passed"], json.loads(figures)["findings"][0]["cause"]) == (False, "wrong_vial")

    before = {file: file.read_bytes() for file in tmp_path.glob("*.*") if file.is_file()}
    for words, cause in [
        (["air.zarr"], "no water or vial phantom"),
        (["tuesday.zarr", "--out", "monday-qa"], "already exists"),
        (["tuesday.zarr", "--vials", "vials.json", "--out", "vials", "--overwrite"], "which it reads"),
        (["tuesday.zarr", "--baseline", "vials.json"], "not the JSON of a report"),
        (["tuesday.zarr", "--slices", "4:9"], "not among"),
    ]:
        assert polytomo_status("qa", *words) == 2
        assert cause in capsys.readouterr().err
    assert {file: file.read_bytes() for file in tmp_path.glob("*.*") if file.is_file()} == before
