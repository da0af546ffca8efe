"""What passes between a job's stages: further images, damaged pieces and plans, checkpoints and pins."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from zarr.storage import MemoryStore

import polytomo
from polytomo.geometry import Detector, Grid
from polytomo.methods.declaration import Method
from polytomo.methods.solution import Image
from polytomo.networks import precision
from polytomo.options import JobOptions
from polytomo.pipeline import prepare as preparing
from polytomo.pipeline import running
from polytomo.pipeline.piece import VOLUME, DamagedPiece, Piece
from polytomo.pipeline.plan import Resources, TooLittleMemory
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.prepared import DamagedPlan, Prepared
from polytomo.pipeline.solve import read_task, solve
from polytomo.pipeline.stitch import stitch
from tests.support import scans
from tests.support.monitors import Crashing
from tests.support.scanners import Scanner

SCANNER = Scanner("parallel", Detector(6, 36, (2, 2)), np.arange(40) * 4.5, grid=Grid((6, 32, 32), (2, 2, 2)))
OPTIONS = JobOptions(method="fbp", segments=2)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return polytomo.open_scan(scans.write(tmp_path_factory.mktemp("stages") / "scan", SCANNER, 2, 30_000))


@pytest.fixture(scope="module")
def prepared(scan):
    return prepare(scan, OPTIONS, Resources())


def solved(scan, prepared, index=0, *given, **keywords):
    solve(scan, prepared, index, store := MemoryStore(), *given, **keywords)
    return Piece(store)


def test_an_image_with_channels_of_its_own_is_stitched_like_the_bins(scan, monkeypatch):
    plain = Method.solve

    def with_maps(*given):
        solution = plain(*given)
        maps = torch.cat([solution.volume, solution.volume.sum(dim=0, keepdim=True)])
        return replace(solution, images={"maps": Image(maps, ("a", "b", "a+b"), "mg/mL", {"basis": "made up"})})

    monkeypatch.setattr(Method, "solve", with_maps)
    result = polytomo.reconstruct(scan, "fbp", segments=3, bins=[1], volume=replace(SCANNER.grid, shape=(30, 32, 32)))
    maps = result.image("maps")
    assert (maps.channel_names, maps.unit, maps.attributes["basis"]) == (["a", "b", "a+b"], "mg/mL", "made up")
    np.testing.assert_array_equal(maps.volume[1], result.volume[0])
    assert maps.volume[2, 12:18].any() and not maps.volume[:, :6].any()


def test_the_stitch_names_every_damaged_piece(scan, prepared):
    files = [{}, {}, {}]
    for index, own in enumerate(files):
        solve(scan, prepared, index, MemoryStore(own))
    del files[0]["volume/c/0/0/0/0"], files[2]["zarr.json"]
    with pytest.raises(DamagedPiece) as caught:
        stitch(scan, prepared, list(map(MemoryStore, files)), MemoryStore())
    assert caught.value.tasks == ("segment-0", "segment-1")


def test_a_local_job_computes_a_damaged_piece_again(scan, tmp_path, monkeypatch):
    calm, order = polytomo.reconstruct(scan, "fbp", segments=2), []

    def spoiling(scan, prepared, index, out, *rest):
        solve(scan, prepared, index, out, *rest)
        if (order.append(index) or order) == [0, 1, 2]:
            chunk = out.root / "volume/c/0/0/0/0"
            chunk.write_bytes(chunk.read_bytes()[:-1] + b"\x3f")

    monkeypatch.setattr(running, "solve", spoiling)
    np.testing.assert_array_equal(polytomo.reconstruct(scan, "fbp", segments=2, out=tmp_path / "r").volume, calm.volume)
    assert order == [0, 1, 2, 2]


def test_a_stored_plan_is_verified(prepared):
    stored = prepared.to_bytes()
    assert Prepared.from_bytes(stored).plan == prepared.plan
    for damaged in (b"", stored[:-1], stored.replace(b"segment-0", b"segment-1")):
        with pytest.raises(DamagedPlan):
            Prepared.from_bytes(damaged)


def test_rays_that_were_read_ahead_give_the_same_piece(scan, prepared):
    pieces = solved(scan, prepared, 1), solved(scan, prepared, 1, measurement=read_task(scan, prepared, 1))
    np.testing.assert_array_equal(*(next(piece.blocks(VOLUME)) for piece in pieces))


def test_prepare_goes_on_after_its_corrections(scan, monkeypatch):
    options, first = (
        JobOptions.parse({"method": "fbp", "corrections": "+axis"}),
        Crashing(None, after="done.examination"),
    )
    calm = prepare(scan, options, Resources())
    with pytest.raises(KeyboardInterrupt):
        prepare(scan, options, Resources(), first)
    monkeypatch.setattr(preparing, "examine", lambda *given: pytest.fail("the scan was examined again"))
    assert prepare(scan, options, Resources(), Crashing(99, first.saved)).corrections.report == calm.corrections.report


def test_a_task_goes_on_after_its_method(scan, monkeypatch):
    prepared = prepare(scan, JobOptions(params={"iterations": 1, "keep_stages": True}), Resources())
    calm = solved(scan, prepared, 0, first := Crashing(None))
    monkeypatch.setattr(Method, "solve", lambda *given: pytest.fail("the method ran again"))
    resumed = solved(scan, prepared, 0, Crashing(None, first.saved))
    assert list(resumed.images) == list(calm.images) != [VOLUME]
    assert resumed.images == calm.images  # with their checksums


def test_a_task_with_held_out_views_goes_on_from_within_a_baseline(scan):
    prepared, first = prepare(scan, JobOptions(method="fbp", hold_out=0.1), Resources()), Crashing(30)
    with pytest.raises(KeyboardInterrupt):
        solved(scan, prepared, 0, first)
    resumed = solved(scan, prepared, 0, second := Crashing(999, first.saved))
    assert resumed.figures["held_out"] == solved(scan, prepared, 0, calm := Crashing(999)).figures["held_out"]
    assert second.count - calm.count == 30


def test_the_tasks_get_what_is_allotted_once_the_data_are_known(scan):
    def allot(replan):
        with pytest.raises(TooLittleMemory) as caught:
            replan(Resources(100))
        assert caught.value.needed_mb > 100
        return Resources(1)

    with pytest.raises(TooLittleMemory, match="the 1 MB allowed"):
        prepare(scan, OPTIONS, Resources(), allot=allot)


@pytest.mark.parametrize("bfloat16", [False, True])
def test_every_task_computes_in_the_pinned_precision(scan, monkeypatch, bfloat16):
    prepared, plain, seen = prepare(scan, OPTIONS, Resources(bfloat16=bfloat16)), Method.solve, []

    def watching(*given):
        seen.append(precision.for_speed(torch.nn.Linear(1, 1)).weight.dtype)
        return plain(*given)

    monkeypatch.setattr(Method, "solve", watching)
    assert solved(scan, prepared).figures["backends"] == ["cpu"]
    assert seen == [torch.bfloat16 if bfloat16 else torch.float32]
