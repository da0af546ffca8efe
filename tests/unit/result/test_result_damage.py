"""Changed metadata are an error wherever a result is read."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from polytomo.errors import InputError
from polytomo.measuring import measure
from polytomo.result import open_result
from polytomo.result.exports import export_zip
from tests.unit.result.samples import with_maps

ROIS = {"middle": {"center_mm": [0, 0, 0], "radius_mm": 1}}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    with_maps(folder := tmp_path_factory.mktemp("sound"), slices=1)
    return folder


@pytest.fixture
def copy(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "r.zarr")


def read_everything(source):
    result = open_result(source)
    return measure(result, ROIS, "mono"), b"".join(export_zip(result, "nifti"))


@pytest.mark.parametrize(
    ("file", "before", "after"),
    [
        ("zarr.json", "0.5,", "0.6,"),
        ("zarr.json", "118", "119"),
        ("0/zarr.json", "12", "11"),
        ("0/zarr.json", "little", "big"),
        ("1/zarr.json", '"NaN"', "0"),
        ("materials/zarr.json", '"iodine"', '"gold"'),
        ("materials/zarr.json", '"polytomo"', '"polytome"'),
        ("materials/0/zarr.json", "{", "["),
        ("materials/mono/zarr.json", "60", "70"),
    ],
)
def test_changed_metadata_are_an_error(copy, file, before, after):
    (copy / file).write_text((copy / file).read_text().replace(before, after))
    with pytest.raises(InputError, match=f"damaged: {file}"):
        read_everything(copy)


@pytest.mark.parametrize("lost", ["0/zarr.json", "materials/zarr.json", "materials/mono"])
def test_lost_metadata_do_not_pass_for_an_absent_image(copy, lost):
    (copy / lost).rename(copy.parent / "aside")
    with pytest.raises(InputError, match="damaged"):
        read_everything(copy)


def test_no_flipped_bit_changes_what_is_read(sound, copy):
    original, expected, rng = (copy / "zarr.json").read_bytes(), open_result(sound), np.random.default_rng(0)
    refused = 0
    for bit in rng.integers(8 * len(original), size=300):
        flipped = bytearray(original)
        flipped[bit // 8] ^= 1 << bit % 8
        (copy / "zarr.json").write_bytes(flipped)
        try:
            result = open_result(copy)
        except InputError:
            refused += 1
        else:
            assert (result.grid, result.attributes) == (expected.grid, expected.attributes)
    assert refused > 250


@pytest.mark.parametrize("file", ["zarr.json", "0/zarr.json", "0/c/1/0/0/0"])
def test_a_flipped_bit_in_a_zip_is_an_error(sound, tmp_path, file):
    archive = Path(shutil.make_archive(tmp_path / "r", "zip", sound))
    content = bytearray(archive.read_bytes())
    content[zipfile.ZipFile(archive).getinfo(file).header_offset + 100] ^= 1
    archive.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_everything(archive)


def test_reformatted_metadata_and_those_without_checksums_open(sound, copy):
    for file in copy.rglob("zarr.json"):
        file.write_text(json.dumps(json.loads(file.read_text()), sort_keys=True))
    assert read_everything(copy) == read_everything(sound)
    for file in copy.rglob("zarr.json"):
        document = json.loads(file.read_text())
        document["attributes"].pop("polytomo_checksums", None)
        document["attributes"].get("polytomo", {}).pop("created", None)
        file.write_text(json.dumps(document))
    assert read_everything(copy) == read_everything(sound)
