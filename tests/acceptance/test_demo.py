import numpy as np
from PIL import Image
from typer.testing import CliRunner

from polytomo.result import open_result
from polytomo_cli.main import build_app


def test_the_demo_replaces_its_own_files_and_beats_fbp(tmp_path):
    for name in ("wrist.zarr", "mars.zarr", "fbp.zarr"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "zarr.json").write_text("left by an earlier run")
    (tmp_path / "notes.txt").write_text("mine")
    words = ["demo", "--out", str(tmp_path), "--size", "32", "--slices", "4"]
    assert "comparison.png" in CliRunner().invoke(build_app(), words, catch_exceptions=False).output
    mars, fbp = (open_result(tmp_path / f"{method}.zarr").metrics for method in ("mars", "fbp"))
    assert mars["views_used"] == 120
    assert all(ours["psnr_db"] > plain["psnr_db"] + 3 for ours, plain in zip(mars["bins"], fbp["bins"], strict=True))
    assert np.asarray(Image.open(tmp_path / "comparison.png")).std() > 30
    assert (mars["tasks"], open_result(tmp_path / "mars.zarr").image("materials").attributes["domain"]) == (3, "counts")
    assert np.asarray(Image.open(tmp_path / "materials.png")).std() > 10
    assert (tmp_path / "notes.txt").read_text() == "mine"
