import json
import sys

import numpy as np
import pytest

from polytomo.physics import Energies
from polytomo.result import open_result
from polytomo_cli.main import main
from tests.unit.result.samples import KEV, write_result

VIALS = {
    "water": {"center_mm": [0, 0, -2], "radius_mm": 1, "mg_ml": {}},
    "[red]vial": {"center_mm": [0, 0, 2], "radius_mm": 1, "mg_ml": {"iodine": 10}},
}


@pytest.fixture
def polytomo(tmp_path, monkeypatch, capsys):
    """Runs a command beside a result whose right half holds 10 mg/mL of iodine."""
    monkeypatch.chdir(tmp_path)
    energies = Energies(effective_kev=KEV)
    row = energies.attenuation("water")[:, None] + np.outer(energies.mass_attenuation("iodine"), np.repeat([0, 10], 8))
    write_result(np.tile(row[:, None, None], (1, 2, 16, 1)), path=tmp_path / "r.zarr", energies=energies.to_json())
    (tmp_path / "vials.json").write_text(json.dumps(VIALS))
    rois = {name: {key: vial[key] for key in ("center_mm", "radius_mm")} for name, vial in VIALS.items()}
    (tmp_path / "rois.json").write_text(json.dumps(rois))

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["polytomo", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed.err if status else printed.out

    return run


def test_from_vials_to_measured_maps_and_an_export(polytomo, tmp_path):
    polytomo("basis r.zarr basis.json --vials vials.json")
    polytomo("decompose r.zarr --materials water,iodine --basis basis.json --mono-kev 50,70")
    rois = json.loads(polytomo("measure r.zarr --rois rois.json"))["rois"]
    assert rois["[red]vial"]["materials"]["iodine"]["mean"] == pytest.approx(10, abs=0.01)
    assert rois["water"]["hu"]["mean"] == pytest.approx([0] * 5, abs=0.01)
    assert "[red]vial" in polytomo("measure r.zarr --rois rois.json --table")
    assert "70 keV" in polytomo("measure r.zarr --rois rois.json --image mono --table --csv rois.csv")
    assert '"[red]vial","mono","70 keV"' in (tmp_path / "rois.csv").read_text()
    polytomo("export r.zarr mono --format dicom --image mono")
    assert len(list(tmp_path.glob("mono/*/*.dcm"))) == 4
    polytomo("export r.zarr mono --format nifti --overwrite")
    assert [path.name for path in (tmp_path / "mono").iterdir()] == ["result.nii"]


def test_maps_are_replaced_only_when_asked(polytomo, tmp_path):
    polytomo("decompose r.zarr --materials water,iodine --mono-kev 50")
    assert "--overwrite" in polytomo("decompose r.zarr --materials water,bone", 2)
    assert "cannot tell" in polytomo("decompose r.zarr --materials water,H2O --overwrite", 2)
    assert open_result(tmp_path / "r.zarr").image("materials").channel_names == ["water", "iodine"]
    polytomo("decompose r.zarr --materials water,bone --overwrite")
    maps = open_result(tmp_path / "r.zarr").image("materials")
    assert (maps.channel_names, maps.image("mono")) == (["water", "bone"], None)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("export r.zarr r.zarr --format tiff --overwrite", "would replace the result"),
        ("export r.zarr r.zarr/0 --format tiff --overwrite", "would replace the result"),
        ("export r.zarr rois.json --format tiff", "already exists"),
        ("basis r.zarr . --vials vials.json --overwrite", "working folder"),
        ("export r.zarr out.nii --format tiff", "nifti"),
        ("export r.zarr dicom:/AE@pacs.invalid --format dicom", "must look like"),
        ("export r.zarr dicom://AE@pacs.invalid --format nifti", "Only DICOM"),
        ("measure r.zarr --rois rois.json --image mono", "no image 'mono'"),
        ("measure r.zarr --rois rois.json --csv rois.json --overwrite", "not a .csv"),
        ("measure absent.zarr --rois rois.json", "does not exist"),
        ("measure r.zarr --rois vials.json", "mg_ml"),
        ("decompose r.zarr --materials water --mono-kev 5000", "mono_kev"),
        ("basis r.zarr basis.json --vials rois.json", "mg_ml"),
    ],
)
def test_bad_input_changes_nothing(polytomo, tmp_path, line, cause):
    before = sorted(tmp_path.rglob("*"))
    message = polytomo(line, 2)
    assert cause in message
    assert sorted(tmp_path.rglob("*")) == before
