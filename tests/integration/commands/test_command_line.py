import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

import polytomo
from polytomo.calibration import load_calibration
from tests.support import scans
from tests.support.scanners import SCANNERS
from tests.support.shell import polytomo_status

ROOT = Path(__file__).resolve().parents[3]


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    scans.write(tmp_path / "scan.zarr", SCANNERS["one slice"], 3, 9000)
    monkeypatch.chdir(tmp_path)
    return lambda *words: (polytomo_status(*words), *capsys.readouterr())


def test_reconstruct_takes_the_job_flags_and_ends_with_a_table(run):
    Path("rois.json").write_text(json.dumps({"[red]tendon": {"center_mm": [0, 0, 0], "radius_mm": 3}}), "utf-16")
    flags = ["--method", "sirt", "--set", "iterations=3", "--view-step", "2", "--bins", "0,2"]
    flags += ["--correct", "none", "--rois", "rois.json"]
    status, out, _ = run("reconstruct", "scan.zarr", "out", *flags)
    result = polytomo.open_result("out")
    assert (status, result.volume.shape, result.attributes["params"]["iterations"]) == (0, (2, 1, 64, 64), 3)
    assert all(word in out for word in ("residual", "PSNR", "[red]tendon", "views 45"))


def test_nothing_is_overwritten_unless_asked(run):
    words = "reconstruct", "scan.zarr", "out", "--method", "fbp"
    assert [run(*words)[0], run(*words)[0], run(*words, "--overwrite")[0]] == [0, 2, 0]


def test_no_output_replaces_what_it_was_made_from(run):
    shutil.make_archive("scan", "zip", "scan.zarr")
    for scan, out in [("scan.zarr", "scan.zarr"), ("scan.zarr", "scan.zarr/flat"), ("scan.zip", "scan.zip")]:
        status, _, errors = run("reconstruct", scan, out, "--method", "fbp", "--overwrite")
        assert (status, "is a scan" in errors, polytomo.open_scan(scan).bins) == (2, True, 3)
    run("reconstruct", "scan.zarr", "out", "--method", "fbp")
    assert run("export", "out", "out", "--format", "tiff", "--overwrite")[0] == 2
    assert len(polytomo.open_result("out").volume) == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("reconstruct nowhere.zarr out", "nowhere.zarr"),
        ("reconstruct scan.zarr out --set iterations", "KEY=VALUE"),
        ("reconstruct scan.zarr out --set strength=nan", "strength"),
        ("reconstruct scan.zarr out --set vsr_weights=lost.safetensors", "lost.safetensors"),
        ("reconstruct scan.zarr out --volume {", "--volume is not valid JSON"),
        ("reconstruct scan.zarr out --bins a", "bins"),
        ("reconstruct scan.zarr out --rois none.json", "none.json"),
        ("reconstruct scan.zarr out --device tpu", "tpu"),
        ("train unet", "known: vsr, rfcan"),
        ("train vsr --set depth=3", "depth"),
        ("train rfcan --install ../up", "--install"),
    ],
)
def test_bad_input_gets_one_message(run, words, cause):
    status, _, errors = run(*words.split())
    assert (status, errors.count("\n")) == (2, 1)
    assert cause in errors
    assert [path.name for path in Path().iterdir()] == ["scan.zarr"]


def test_help_and_submission_checks_load_neither_torch_nor_numba():
    program = (
        "import sys, polytomo.pipeline.plan, polytomo.pipeline.prepared, polytomo_cli.main as m; m.build_app();"
        "print([name for name in ('torch', 'numba') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.slow
def test_the_wheel_calibrates_and_reconstructs_outside_the_checkout(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    wheel = next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    scanner = "--response", "realistic", "--size", "32", "--slices", "1", "--views", "60", "--photons", "100000"
    for phantom in ("slabs", "wrist"):
        assert polytomo_status("simulate", tmp_path / f"{phantom}.zarr", "--phantom", phantom, *scanner) == 0
    # -S leaves out the .pth files, and with them the checkout.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])}
    for line in ("calibrate slabs.zarr bench.cal", "reconstruct wrist.zarr out --calibration ./bench.cal"):
        command = [sys.executable, "-S", "-m", "polytomo_cli", *line.split()]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    result = polytomo.open_result(tmp_path / "out")
    assert result.attributes["provenance"]["calibration"] == load_calibration(tmp_path / "bench.cal").checksum
    assert result.attributes["options"]["calibration"] == "bench.cal"
    assert result.metrics["bins"][-1]["psnr_db"] > 25
    assert (tmp_path / "site/polytomo_api/dashboard/static/index.html").exists()
    assert list((tmp_path / "site/polytomo_workers").rglob("versions/*.py"))
