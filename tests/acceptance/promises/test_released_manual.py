"""The first promise: the snippets in the manual of release 2799009 still run, and its settings are taken."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import polytomo
from polytomo.simulation.acquisition import expose
from polytomo.simulation.protocol import Protocol
from tests.support.shell import run_snippet

ROOT = Path(__file__).parents[3]
MANUAL = json.loads((Path(__file__).parent / "second_release/manual.json").read_text())
SNIPPETS = {page: [block for block in blocks if block[0] != "console"] for page, blocks in MANUAL.items()}
TODAY = "\n".join(page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")])
# The starts of the commands that CHANGELOG.md tells users to change. They run as today's manual has them.
CHANGED = ("polytomo reconstruct patient.zarr before.zarr",)


def upgraded(code):
    for start in CHANGED:
        command = re.compile(f"^{re.escape(start)}.*$", re.MULTILINE)
        if command.search(code):
            code = command.sub(command.search(TODAY)[0], code)
    return code


@pytest.mark.parametrize("page", [page for page, blocks in SNIPPETS.items() if blocks])
def test_the_snippets_of_the_release_are_in_the_manual_or_still_run(page, tmp_path, monkeypatch):
    """A page whose snippets all stand in today's manual is not run twice: the manual's own test runs them."""
    snippets = [(language, upgraded(code)) for language, code in SNIPPETS[page]]
    if any(f"```{language}\n{code}```" not in TODAY for language, code in snippets):
        monkeypatch.chdir(tmp_path)
        wrist = expose(Protocol(size=32, slices=8, rows=8, views=48, voxel_mm=1.2), "wrist", 1)
        wrist.write(Path("wrist.zarr"), seed=1)
        for language, code in snippets:
            run_snippet(language, code)


def test_the_method_of_the_release_reconstructs(workplace, monkeypatch):
    """The manual's example of a method, in the place of `sirt`, whose parameter `iterations` it reads."""
    ((_, code),) = SNIPPETS["adding-a-method.md"]
    example = {"__name__": "least_squares"}
    exec(code, example)
    calls = []
    monkeypatch.setattr(
        "polytomo.methods.sirt.solver.solve", lambda *given: calls.append(1) or example["solve"](*given)
    )
    result = polytomo.reconstruct("wrist.zarr", "sirt", params={"iterations": 3})
    assert (len(calls), result.volume.min()) == (1, 0)
    assert result.metrics["bins"][0]["residual"] < 0.1


def test_every_option_and_correction_of_the_release_is_taken(workplace):
    corrections = [
        {"name": "pixels", "saturation": 60_000},
        "rings",
        {"axis": {"offset_mm": 4.05}},
        {"name": "hardening", "coefficients": [1, 0.02]},
        {"name": "motion", "knots_per_turn": 2, "anchor": "first"},
    ]
    result = polytomo.reconstruct(
        "wrist.zarr",
        "fbp",
        out="result.zarr",
        overwrite=True,
        memory_mb=4000,
        device="cpu",
        params={"filter": "hann", "cutoff": 0.9},
        segments=1,
        view_step=1,
        volume={"shape": [2, 16, 16], "voxel_mm": [1.2, 2.4, 2.4], "center_mm": [0, 0, 0]},
        bins=[0, 1, 2, 4],
        corrections=corrections,
        rois={"middle": {"center_mm": [0, 0, 0], "radius_mm": 4}},
        materials=["water", "bone"],
        mono_kev=[70],
        label="all options",
    )
    assert result.volume.shape == (4, 2, 16, 16) and np.isfinite(result.image("materials/mono").volume).all()
    assert {"pixels", "rings", "axis", "hardening", "motion"} <= set(result.metrics["corrections"])


def test_a_new_result_has_every_key_that_the_release_wrote(workplace):
    stored = polytomo.open_result("stored.zarr")
    options = {key: value for key, value in stored.attributes["options"].items() if value}
    result = polytomo.reconstruct("wrist.zarr", "tv", params={"iterations": 3}, **options)
    assert _keys(stored.attributes) - _keys(result.attributes) == set()
    # The subject is stored once, with the result itself. CHANGELOG.md has the upgrade step.
    assert _keys(stored.image("materials").attributes) - _keys(result.image("materials").attributes) == {".subject"}


def _keys(value, path=""):
    """Dotted keys. The names of the timed stages are no part of the interface."""
    if isinstance(value, list):
        return _keys(value[0], path) if value else set()
    inner = value.items() if isinstance(value, dict) and not path.endswith(".stages") else ()
    return {path}.union(*(_keys(part, f"{path}.{key}") for key, part in inner))
