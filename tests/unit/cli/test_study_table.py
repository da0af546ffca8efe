"""`polytomo measure` over several results."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from tests.support.shell import polytomo_status
from tests.unit.result.samples import write_result

ROIS = {"middle": {"center_mm": [0, 0, 0], "radius_mm": 1}}
RESULTS = ["day1/wrist.zarr", "day2/wrist.zarr"]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    """Two results, whose voxels hold the day times the column's number. The second job warned."""
    monkeypatch.chdir(tmp_path)
    for day, path in enumerate(RESULTS, 1):
        write_result(
            day * np.tile(np.arange(5.0), (1, 3, 3, 1)),
            path=path,
            label=f"=visit {day}",
            subject={"patient_id": f"00{day}", "study_date": f"2026010{day}", "patient_name": "Doe^Jane"},
            options={"rois": ROIS},
            metrics={"rois": {"middle": {}}, "warnings": ["It moved."] * (day == 2)},
        )
    Path("rois.json").write_text(json.dumps(ROIS))


def rows():
    with Path("study.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("rois", [["--rois", "rois.json"], []])
def test_one_table_says_whose_each_row_is(rois, capsys):
    assert polytomo_status("measure", *RESULTS, *rois, "--csv", "study.csv") == 0
    columns = "result", "label", "patient_id", "study_date", "mean", "warnings"
    assert [[row[column] for column in columns] for row in rows()] == [
        ["day1/wrist.zarr", "'=visit 1", "001", "20260101", "2.0", ""],
        ["day2/wrist.zarr", "'=visit 2", "002", "20260102", "4.0", "It moved."],
    ]
    assert [one["patient_id"] for one in json.loads(capsys.readouterr().out)] == ["001", "002"]
    assert polytomo_status("measure", *RESULTS, *rois, "--table") == 0
    printed = capsys.readouterr().out
    assert printed.index("day2/wrist.zarr") < printed.index("warning: It moved.")
    assert "HU" not in printed


def test_each_result_takes_the_mask_of_its_name():
    for name, x in [("day1-wrist", -0.5), ("day2-wrist", 1.0)]:
        voxel = sitk.Image([1, 1, 1], sitk.sitkUInt8) + 1
        voxel.SetSpacing([0.5] * 3)
        voxel.SetOrigin([x, 0, 0])
        sitk.WriteImage(voxel, f"{name}.nrrd")
    assert polytomo_status("measure", *RESULTS, "--mask", "{name}.nrrd", "--csv", "study.csv") == 0
    assert [(row["roi"], float(row["mean"])) for row in rows()] == [("1", 1), ("1", 8)]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent.zarr", "--rois", "rois.json"], "absent.zarr does not exist"),
        (["--rois", "{name}.json"], "day1/wrist.zarr: cannot read day1-wrist.json"),
        (["--mask", "a.nrrd", "--mask", "b.nrrd"], "Give --mask once"),
        (["--image", "mono"], "day1/wrist.zarr: The result has no image"),
    ],
)
def test_a_table_is_whole_or_not_written(words, cause, capsys):
    assert polytomo_status("measure", *RESULTS, *words, "--csv", "study.csv") == 2
    assert cause in capsys.readouterr().err
    assert not Path("study.csv").exists()


@pytest.mark.parametrize("content", ["", " \n", "{}", "[]", "null"])
def test_an_empty_roi_file_is_refused(content, capsys):
    Path("rois.json").write_text(content)
    assert polytomo_status("measure", RESULTS[0], "--rois", "rois.json") == 2
    assert "rois.json" in capsys.readouterr().err
