import json
import shutil

import numpy as np
import pytest
import tensorstore
import zarr
from ome_zarr_models.v05.image import Image
from zarr.storage import LocalStore, MemoryStore

from polytomo.errors import InputError
from polytomo.geometry import Grid
from polytomo.publish import staged
from polytomo.result import ResultWriter, layout, open_result, reader, spool
from polytomo.result.writer import writer_memory_mb
from tests.unit.result.samples import random_volume, write_result


def files_of(folder):
    """All but the group's own file, which holds the time of writing."""
    files = (path for path in folder.rglob("*") if path.is_file() and path != folder / "zarr.json")
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.parametrize("shape", [(2, 37, 45, 70), (1, 1, 301, 33), (128, 1, 5, 4), (1, 1, 1, 1), (1, 33, 2, 1100)])
def test_tensorstore_reads_what_was_written(tmp_path, shape):
    volume = random_volume(*shape)
    write_result(volume, path=tmp_path)
    spec = {"driver": "zarr3", "kvstore": f"file://{tmp_path}/0/", "fill_missing_data_reads": False}
    np.testing.assert_array_equal(tensorstore.open(spec).result().read().result(), volume)
    np.testing.assert_array_equal(open_result(tmp_path).volume, volume)
    Image.from_zarr(zarr.open_group(tmp_path, mode="r"))


def test_files_depend_neither_on_the_cuts_nor_on_spooling(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_SHARD_VOXELS", 32 * 64 * 64)
    volume, grid = random_volume(2, 41, 150, 99), Grid((41, 150, 99), (0.5, 0.5, 0.5))
    write_result(volume, grid, tmp_path / "whole")
    monkeypatch.setattr(spool, "SPOOL_BYTES", 1000)
    monkeypatch.setattr(reader, "SPOOL_BYTES", 1000)
    writer = ResultWriter(LocalStore(tmp_path / "cut"), grid, 2)
    for part in np.split(volume.astype(">f8", order="F"), [1, 1, 4, 33], axis=1):
        writer.write(part)
    writer.finish({"method": "fbp", "bins": [0, 1]})
    assert files_of(tmp_path / "cut") == files_of(tmp_path / "whole")
    result, box = open_result(tmp_path / "cut"), np.s_[5:30, 7:140, 20:]
    assert result.grid == grid
    np.testing.assert_array_equal(np.stack(list(result.slices()), axis=1), volume)
    np.testing.assert_array_equal(list(result.slices(1, box)), volume[1][box])


@pytest.mark.parametrize("voxel_mm", [(0.2, 0.2, 0.2), (0.5, 0.2, 0.25)])
def test_every_level_holds_its_own_coordinates(voxel_mm):
    grid = Grid((8, 40, 400), voxel_mm, (3.0, -2.0, 7.5))
    positions = np.stack(np.meshgrid(*(grid.coordinates(axis) for axis in range(3)), indexing="ij"))
    store = write_result(positions, grid)
    group = zarr.open_group(store, mode="r")
    datasets = group.attrs["ome"]["multiscales"][0]["datasets"]
    assert len(datasets) == 4
    for dataset in datasets:
        scale, translation = dataset["coordinateTransformations"]
        values = group[dataset["path"]][:]
        for axis, index in enumerate(np.indices(values.shape[1:])):
            expected = translation["translation"][axis + 1] + index * scale["scale"][axis + 1]
            np.testing.assert_allclose(values[axis], expected, atol=1e-4)
    assert open_result(store).grid == grid


def test_odd_sizes_keep_their_level_at_the_faces():
    group = zarr.open_group(write_result(np.full((1, 5, 7, 201), 0.25)), mode="r")
    assert group["2"].shape == (1, 2, 2, 51)
    assert (group["2"][:] == 0.25).all()


def test_attributes_are_strict_json(tmp_path):
    write_result(random_volume(1, 2, 3, 4), path=tmp_path, metrics={"a": np.float32("inf"), "b": np.array([1, np.nan])})
    stored = json.loads((tmp_path / "zarr.json").read_text(), parse_constant=pytest.fail)["attributes"]["polytomo"]
    assert stored["version"] == 1
    assert stored["metrics"] == {"a": None, "b": [1, None]}


@pytest.mark.parametrize("beside_first", [True, False])
def test_an_image_beside_the_result(beside_first):
    store, grid, volume = MemoryStore(), Grid((2, 3, 4), (1, 1, 1)), random_volume(2, 2, 3, 4)
    for path in ("prior", "") if beside_first else ("", "prior"):
        writer = ResultWriter(store, grid, 1, path=path)
        writer.write(volume[:1] if path else volume[1:])
        writer.finish({"method": "first"})
        writer.finish({"method": path or "mars"})
    result = open_result(store)
    assert result.attributes["method"] == "mars"
    np.testing.assert_array_equal(np.concatenate([result.image("prior").volume, result.volume]), volume)
    assert result.image("materials") is None


def test_a_writer_takes_only_a_whole_finite_volume():
    store = MemoryStore()
    writer = ResultWriter(store, Grid((2, 3, 4), (1, 1, 1)), 1)
    with pytest.raises(FloatingPointError, match="Slice 1"):
        writer.write(np.array([0, np.nan]).reshape(1, 2, 1, 1) * np.ones((3, 4)))
    with pytest.raises(ValueError, match="do not follow"):
        writer.write(np.zeros((1, 2, 3, 4)))
    with pytest.raises(ValueError, match="Only 1 of 2"):
        writer.finish({})
    with pytest.raises(InputError, match="not a finished"):
        open_result(store)


def test_a_clinical_volume_needs_a_few_hundred_megabytes():
    assert writer_memory_mb(Grid((1200, 1200, 1200), (0.09, 0.09, 0.09)), 5) < 400


@pytest.mark.parametrize("harm", [lambda b: b[:9] + bytes([b[9] ^ 1]) + b[10:], lambda b: b[:-7], lambda b: b"", None])
def test_damage_is_an_error_and_never_a_value(tmp_path, harm):
    write_result(random_volume(2, 3, 40, 40), path=tmp_path)
    shard = tmp_path / "0/c/1/0/0/0"
    shard.write_bytes(harm(shard.read_bytes())) if harm else shard.unlink()
    for selection in ((slice(None),), (1, 0, 0)):
        with pytest.raises(InputError, match="damaged"):
            open_result(tmp_path).read(*selection)


def test_opening(tmp_path):
    volume = random_volume(1, 2, 3, 4)
    write_result(volume, path=tmp_path / "r")
    np.testing.assert_array_equal(
        open_result(shutil.make_archive(tmp_path / "r", "zip", tmp_path / "r")).volume, volume
    )
    for path, cause in (("absent", "does not exist"), ("r/zarr.json", "neither"), ("r/0", "not a finished")):
        with pytest.raises(InputError, match=cause):
            open_result(tmp_path / path)
    zarr.open_group(tmp_path / "r").attrs["polytomo"] = {"version": 2}
    with pytest.raises(InputError, match="upgrade"):
        open_result(tmp_path / "r")


def test_staging_replaces_only_when_asked_and_only_when_whole(tmp_path):
    def publish(value, overwrite, fail=False):
        with staged(tmp_path / "out.zarr", overwrite) as draft:
            write_result(np.full((1, 1, 2, 2), value), path=draft)
            if fail:
                raise KeyboardInterrupt

    publish(1, overwrite=False)
    with pytest.raises(InputError, match="--overwrite"):
        publish(2, overwrite=False)
    with pytest.raises(KeyboardInterrupt):
        publish(3, overwrite=True, fail=True)
    assert open_result(tmp_path / "out.zarr").volume.max() == 1
    publish(4, overwrite=True)
    assert open_result(tmp_path / "out.zarr").volume.max() == 4
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


@pytest.mark.parametrize("names", [["thesis.tex"], ["view001.tif"], ["ankle.nii", "wrist.nii"]])
def test_staging_spares_a_folder_of_other_work(tmp_path, names):
    for name in names:
        (tmp_path / name).write_text("years")
    with pytest.raises(InputError, match="not replaced"), staged(tmp_path, overwrite=True):
        pass
    with pytest.raises(InputError, match="Cannot write"), staged(tmp_path / names[0] / "out"):
        pass
