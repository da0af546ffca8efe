"""A stored piece gives what was written, or says that it is damaged."""

import pickle

import numpy as np
import pytest
from zarr.storage import LocalStore

from polytomo.pipeline import piece
from polytomo.pipeline.piece import VOLUME, DamagedPiece, Piece, Slices, write_piece

VALUES = np.random.default_rng(0).random((2, 5, 4, 4), np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(piece, "BLOCK_VALUES", 64)
    write_piece(LocalStore(tmp_path), "seam-0-1", {VOLUME: Slices(VALUES)}, {"fit": [1.5]})
    return tmp_path


def read(folder, task="seam-0-1"):
    opened = Piece(LocalStore(folder), task)
    return np.concatenate(list(opened.blocks(VOLUME)), axis=1), opened.figures


@pytest.mark.filterwarnings("ignore")
def test_no_flipped_bit_changes_what_is_read(folder):
    rng, noticed = np.random.default_rng(1), 0
    for file in sorted(path for path in folder.rglob("*") if path.is_file()):
        content = file.read_bytes()
        for place in rng.choice(len(content), 40 if file.suffix else 3, replace=False):
            file.write_bytes(content[:place] + bytes([content[place] ^ 1 << rng.integers(8)]) + content[place + 1 :])
            try:
                values, figures = read(folder)
                assert np.array_equal(values, VALUES) and figures == {"fit": [1.5]}
            except DamagedPiece as error:
                assert error.tasks == ("seam-0-1",)
                noticed += 1
        file.write_bytes(content)
    assert noticed > 60


@pytest.mark.parametrize("name", ["zarr.json", "volume/zarr.json", "volume/c/0/1/0/0"])
@pytest.mark.parametrize("harm", ["lost", "emptied"])
def test_a_lost_or_empty_file_is_damage(folder, name, harm):
    (folder / name).unlink() if harm == "lost" else (folder / name).write_bytes(b"")
    with pytest.raises(DamagedPiece, match="seam-0-1 is damaged"):
        read(folder)


def test_another_tasks_piece_is_damage_and_the_error_crosses_processes(folder):
    with pytest.raises(DamagedPiece) as caught:
        read(folder, "segment-1")
    assert pickle.loads(pickle.dumps(caught.value)).tasks == ("segment-1",)
