"""Reading whole shards gives what zarr gives, and finds the same damage."""

import numpy as np
import pytest

from polytomo.errors import InputError
from polytomo.result import layout, open_result
from polytomo.result.shards import has_plain_shards
from tests.unit.result.samples import random_volume, write_result

VOLUME = random_volume(2, 35, 100, 90)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Two shards along each axis, of which the last are not full."""
    monkeypatch.setattr(layout, "_SHARD_VOXELS", 18 * 70 * 70)
    write_result(VOLUME, path=tmp_path)
    assert open_result(tmp_path).array.shards == (1, 18, 68, 60) and has_plain_shards(open_result(tmp_path).array)
    return tmp_path


def test_any_selection_gives_its_values(stored):
    result = open_result(stored)
    for selection in np.s_[(), (1,), (-1, -1), (0, 17)] + (
        np.s_[:, 5:30],
        np.s_[1, 18:, 68:],
        np.s_[1:, 20, :68],
        np.s_[0, :, 99],
        np.s_[:, ::2],
        np.s_[0, 3:3],
        np.s_[0, :, 10:80, 5:],
    ):
        np.testing.assert_array_equal(result.read(*selection), VOLUME[selection], strict=True)


@pytest.mark.parametrize("damage", ["a chunk", "the index", "cut", "empty", "lost"])
def test_a_damaged_shard_is_an_error(stored, damage):
    shard = stored / "0/c/1/1/1/0"
    content = bytearray(shard.read_bytes())
    content[100 if damage == "a chunk" else -10] ^= 1
    shard.write_bytes({"cut": content[:-7], "empty": b""}.get(damage, content))
    if damage == "lost":
        shard.unlink()
    with pytest.raises(InputError, match="damaged"):
        open_result(stored).read(1, 30)
