"""The hidden folders in which output is drafted, when the process that writes them is ended."""

import signal
import subprocess
import sys
import time

import pytest

from polytomo.publish import staged
from tests.support import scans
from tests.support.scanners import SCANNERS

WRITER = """
import os, pathlib, sys
from polytomo.publish import staged
if sys.argv[2] == "swapping":
    pathlib.Path.replace = lambda *paths: os._exit(9)
with staged(sys.argv[1], overwrite=True) as draft:
    draft.mkdir()
    (draft / "zarr.json").write_text("new")
    if sys.argv[2] == "writing":
        os._exit(9)
"""


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("moment", ["writing", "swapping"])
def test_the_next_output_clears_up_after_a_killed_one_and_the_old_output_survives(tmp_path, moment):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/zarr.json").write_text("old")
    assert subprocess.run([sys.executable, "-c", WRITER, tmp_path / "out", moment], timeout=120).returncode == 9
    assert names(tmp_path)[0].endswith(".partial")
    with staged(tmp_path / "other") as draft:
        draft.write_text("")
    assert names(tmp_path) == ["other", "out"]
    assert (tmp_path / "out/zarr.json").read_text() == "old"


def test_a_draft_in_use_is_left_alone(tmp_path):
    with staged(tmp_path / "one") as one:
        one.write_text("1")
        with staged(tmp_path / "two") as two:
            two.write_text("2")
    assert names(tmp_path) == ["one", "two"]


@pytest.mark.slow
def test_a_terminated_command_leaves_nothing(tmp_path):
    scan = scans.write(tmp_path / "scan", SCANNERS["one slice"])
    words = "reconstruct", scan, tmp_path / "out", "--method", "sirt", "--set", "iterations=100000"
    with subprocess.Popen([sys.executable, "-m", "polytomo_cli", *words]) as command:
        while command.poll() is None and not list(tmp_path.glob(".*.partial/new")):
            time.sleep(0.05)
        command.terminate()
        assert command.wait(120) == 128 + signal.SIGTERM
    assert names(tmp_path) == ["scan"]
