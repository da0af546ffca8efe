"""The manual's example of a method, installed as a package of its own."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import polytomo
from polytomo.methods import registry
from polytomo.methods.registry import METHODS, add_installed
from polytomo.scan.archive import pack_scan
from tests.integration.service.lab import Lab
from tests.integration.service.specimens import write_subject
from tests.support import scans
from tests.support.scanners import SCANNERS

PAGE = (Path(__file__).parents[3] / "docs/adding-a-method.md").read_text()
(EXAMPLE,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(autouse=True)
def forgetting_the_package():
    yield
    sys.modules.pop("least_squares", None)


def install(folder, entries, source=EXAMPLE):
    """Lays the package out as an installer does."""
    (information := folder / "least_squares-1.0.dist-info").mkdir(parents=True)
    (folder / "least_squares.py").write_text(source)
    (information / "METADATA").write_text("Metadata-Version: 2.1\nName: least-squares\nVersion: 1.0\n")
    (information / "entry_points.txt").write_text("\n".join(["[polytomo.methods]", *entries]))
    return folder


def test_a_broken_entry_is_left_out_and_none_replaces_a_method(tmp_path, monkeypatch):
    entries = [
        "good = least_squares:METHOD",
        "fbp = least_squares:METHOD",
        "lost = lost:X",
        "odd = least_squares:solve",
    ]
    monkeypatch.syspath_prepend(install(tmp_path, entries))
    left_out = add_installed(methods := dict(METHODS))
    assert set(methods) - set(METHODS) == {"good"}
    assert methods["fbp"] is METHODS["fbp"]
    assert "No module named 'lost'" in left_out["lost"]
    assert "must be a Method" in left_out["odd"]
    assert "has that name" in left_out["fbp"]


@pytest.mark.parametrize(
    ("addition", "cause"),
    [
        ("raise SystemExit(0)", r"cannot be used: SystemExit\(0\)"),
        ("LeastSquares.needs = lambda *_: 1 / 0", r"needs raised ZeroDivisionError.* at least_squares\.py, line"),
        ("LeastSquares.needs = lambda *_: None", "needs must return Needs"),
        ("LeastSquares.check = lambda *_: {}['bins']", r"check raised KeyError\('bins'\)"),
        ("LeastSquares.check = lambda *_: sys.exit(0)", "check raised SystemExit"),
        ("LeastSquares.model_validate = lambda *_: sys.exit()", "its parameters raised SystemExit"),
        pytest.param("METHOD = Method('absent', LeastSquares, '')", "No module named", marks=pytest.mark.slow),
        pytest.param("def prepare(*_): sys.exit(0)", "prepare raised SystemExit", marks=pytest.mark.slow),
        pytest.param("def solve(*_): sys.exit(0)", "solve raised SystemExit", marks=pytest.mark.slow),
    ],
)
def test_a_method_that_raises_or_exits_is_named_and_leaves_no_result(tmp_path, monkeypatch, addition, cause):
    source = f"{EXAMPLE}\nimport sys\n{addition}\n"
    monkeypatch.syspath_prepend(install(tmp_path, ["mine = least_squares:METHOD"], source))
    monkeypatch.setattr(registry, "_LEFT_OUT", add_installed(methods := {}))
    for name, method in methods.items():
        monkeypatch.setitem(METHODS, name, method)
    with pytest.raises(polytomo.InputError, match=f"method mine .*{cause}"):
        polytomo.reconstruct(write_subject(tmp_path / "scan.zarr", 1), "mine", out=tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.slow
def test_it_runs_in_three_segments_through_the_service(tmp_path):
    assert len(EXAMPLE.splitlines()) < 40
    package = install(tmp_path / "package", ["least-squares = least_squares:METHOD"])
    scanner = SCANNERS["fast helix"]
    pack_scan(scans.write(tmp_path / "scan.zarr", scanner), tmp_path / "scan.zip")
    path = os.pathsep.join(filter(None, [str(package), os.environ.get("PYTHONPATH")]))
    with Lab(tmp_path, {"PYTHONPATH": path}) as lab:
        lab.have_workers(1)
        listed = {item["name"]: item for item in lab.http.get("/v1/methods").json()["items"]}
        assert listed["least-squares"]["params"]["properties"]["iterations"]["default"] == 4
        job = lab.submit(
            lab.upload(tmp_path / "scan.zip"), method="least-squares", segments=3, params={"iterations": 2}
        )
        volume = lab.volume(job)
        assert sum(task["name"].startswith("segment") for task in lab.job(job)["tasks"]) == 3
    truth, region = scans.phantom().voxelize(scanner.grid), scans.phantom().region(scanner.grid)
    assert volume.min() == 0
    assert scans.worst_slice((volume - truth)[0], region) < 0.12
    np.testing.assert_allclose(volume[0, region].mean(), truth[0, region].mean(), rtol=0.01)
