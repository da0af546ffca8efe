import contextlib
import json
import os
import shutil
import stat
import subprocess
import sys
import tracemalloc
import zipfile

import numcodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from polytomo.errors import InputError
from polytomo.geometry import Detector, Geometry
from polytomo.inspection import validate_scan
from polytomo.scan import check_scan, open_scan
from polytomo.scan.archive import pack_scan, unpack_scan
from polytomo.simulation.exact import Cylinder, Ellipsoid, ExactPhantom
from tests.support.plain_scans import SHAPE, counts, everything, plain_scan

SHARDS = {"chunks": (1, 2, 3, 8), "shards": (2, 6, 6, 16)}
SLABS = {"slabs": [[{"material": "pmma", "mm": 5}]] * 12, "spectrum": {"kvp": 120}}
POSE = [0, -100, 0, 0, 50, 0, 1, 0, 0, 0, 0, 1.0]


def refusal(source):
    with pytest.raises(InputError) as caught:
        check_scan(open_scan(source))
    return str(caught.value)


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("changes", "arrays", "cause"),
    [
        ({"version": 2, "signal": "new"}, {}, "format version 2"),
        ({"version": None}, {}, '"version": 1'),
        ({"signal": "photons"}, {}, "signal is 'photons'"),
        ({"geometry.source_axis_mm": 150, "geometry.source_detector_mm": 100}, {}, "swapped"),
        ({"geometry.source_axis_mm": None}, {}, "source_axis_mm is missing"),
        ({"geometry.source_axis_mm": -100}, {}, "above 0"),
        ({"geometry.source_axis_mm": float("inf")}, {}, "source_axis_mm is inf"),
        ({"geometry.detector.pixel_mm": [0, 1]}, {}, "pixel_mm.0 is 0"),
        ({"geometry.detector.ofset_mm": [0, 3]}, {}, "did you mean offset_mm"),
        ({"geometry.detector.offset": [0, 3]}, {}, "did you mean offset_mm"),
        ({"geometry.detector.shape": "tiled"}, {}, "needs tiles"),
        (
            {"geometry.detector.shape": "tiled", "geometry.detector.tiles": [{"columns": 9, "center_mm": [0, 0]}]},
            {},
            "9 col",
        ),
        ({"geometry.detector.shape": "arc", "geometry.detector.pixel_mm": [1, 40]}, {}, "more than 90°"),
        ({"bins_kev": [[20, 50]]}, {}, "1 entries, but projections has 2 bins"),
        ({"bins_kev": [[50, 20], [50, 60]]}, {}, "low must be under high"),
        ({"bins_kev": [[50, 60], [20, 50]], "counters": "thresholds"}, {}, "rising"),
        ({"counters": "thresholds"}, {}, "must fall"),
        ({"counters": "thresholds", "signal": "transmission"}, {}, "needs a signal of counts"),
        ({"effective_kev": [30, 60], "spectrum": {"kvp": 120}}, {}, "keep one"),
        ({"spectrum": {"kvp": 120, "filters_mm": {"Unobtainium": 1}}}, {}, "Unobtainium"),
        ({"volume": {"shape": [60_000] * 3, "voxel_mm": [1, 1, 1]}}, {}, "over the limit"),
        ({}, {"z_mm": np.arange(12) * 1e7}, "over the limit"),
        ({}, {"projections": None}, "projections is missing"),
        ({}, {"projections": counts()[0]}, "four axes"),
        ({}, {"projections": counts().astype(complex)}, "complex128"),
        ({}, {"projections": np.full(SHAPE, np.nan)}, "no usable value"),
        ({}, {"projections": counts((129, 2, 1, 2))}, "129 bins"),
        ({}, {"projections": counts((2, 12, 6, 1))}, "one column"),
        ({"flat_scale": [1] * 11}, {}, "flat_scale has 11 values, but projections has 12 views"),
        ({"flat_scale": [1] * 11 + [0]}, {}, "flat_scale.11 is 0"),
        (SLABS, {}, "has no angles_deg"),
        (SLABS | {"slabs": SLABS["slabs"][1:]}, {"angles_deg": None}, "11 stacks, but projections has 12"),
        (SLABS | {"spectrum": None}, {"angles_deg": None}, "spectrum is missing"),
        (SLABS | {"slabs": [[{"material": "cheese", "mm": 1}]] * 12}, {"angles_deg": None}, "cheese"),
        (SLABS | {"slabs": [[{"material": "CaCO3", "mm": 1}]] * 12}, {"angles_deg": None}, "density of 'CaCO3'"),
        (SLABS | {"slabs": [[{"material": "water", "mm": 1, "mgml": 9}]] * 12}, {"angles_deg": None}, "mean mg_ml"),
        ({}, {"flat": None}, "flat is missing"),
        ({}, {"flat": np.ones((6, 16))}, "flat has the shape [6, 16]"),
        ({}, {"dark": np.full((2, 6, 16), 2000)}, "at or under the dark"),
        ({}, {"mask": np.ones((6, 16), bool)}, "masked"),
        ({}, {"angles_deg": np.arange(11.0)}, "11 angles, but projections has 12 views"),
        ({}, {"angles_deg": np.zeros(12)}, "same angle"),
        ({}, {"angles_deg": None}, "angles_deg is missing"),
        ({}, {"z_mm": np.array([0] * 5 + [np.nan] * 7)}, "at view 5"),
        ({}, {"vectors": np.array([POSE] * 11 + [[1.0] * 12])}, "no pose at view 11"),
        ({"geometry.beam": "fan"}, {"vectors": np.array([POSE] * 12)}, "cone-beam poses"),
        ({}, {"reference": np.ones((2, 3, 3, 3))}, "reference has the shape"),
    ],
)
def test_a_fault_is_refused_by_name(changes, arrays, cause):
    assert cause in refusal(plain_scan(MemoryStore(), changes, **arrays))


def test_all_faults_are_listed_at_once_and_the_patient_is_not_named(tmp_path):
    plain_scan(tmp_path, {"geometry.source_detector_mm": 50}, flat=None, angles_deg=np.arange(3.0))
    (tmp_path / "projections/c/1/2/0/0").unlink()
    message = refusal(tmp_path)
    assert all(cause in message for cause in ("4 faults", "swapped", "flat", "3 angles", "projections/c/1/2/0/0"))
    assert "Doe" not in refusal(plain_scan(MemoryStore(), {"subject": {"patient_name": "Doe" * 200}}))


@pytest.mark.parametrize(
    ("changes", "arrays", "doubt"),
    [
        ({}, {"angles_deg": np.linspace(0, 2 * np.pi, 12)}, "radians"),
        ({"geometry.source_axis_mm": 0.1, "geometry.source_detector_mm": 0.15}, {}, "metres"),
        ({"signal": "line_integrals"}, {}, "Is the signal counts?"),
        ({"frame": 3}, {}, "frame is unknown"),
        ({"operator": "night shift"}, {}, "operator is unknown"),
        ({}, {"darks": np.ones((2, 6, 16))}, "did you mean dark?"),
    ],
)
def test_what_looks_wrong_gives_one_warning(changes, arrays, doubt):
    (warning,) = validate_scan(open_scan(plain_scan(MemoryStore(), changes, **arrays))).warnings
    assert doubt in warning


@pytest.mark.parametrize(
    ("changes", "fault"), [({"signal": "transmission"}, "in percent"), ({"flat_scale": 0.1}, "times the flat's")]
)
def test_a_wrong_scale_of_the_beam_is_named_as_what_a_job_corrects(changes, fault):
    report = validate_scan(open_scan(plain_scan(MemoryStore(), changes)))
    assert report.warnings == () and [fault in found for found in report.corrected] == [True]


@pytest.mark.parametrize("keep", [0, 0.5, 0.97])
@pytest.mark.parametrize(
    ("zarr_format", "storage", "key"),
    [
        (3, None, "projections/c/1/1/0/0"),
        (3, {"chunks": (1, 4, 3, 16), "compressors": None}, "projections/c/0/0/1/0"),
        (2, {"chunks": (1, 4, 3, 16), "compressors": numcodecs.Blosc()}, "projections/1.1.0.0"),
        (3, SHARDS, "projections/c/0/1/0/0"),
        (3, None, "flat/c/0/0/0"),
    ],
)
def test_a_cut_or_missing_chunk_is_named(tmp_path, zarr_format, storage, key, keep):
    plain_scan(tmp_path, None, zarr_format, storage)
    os.truncate(tmp_path / key, int(keep * (tmp_path / key).stat().st_size))
    assert key in refusal(tmp_path) and "cut short" in refusal(tmp_path)
    (tmp_path / key).unlink()
    assert key in refusal(tmp_path) and "missing" in refusal(tmp_path)


def test_a_chunk_that_is_missing_inside_a_shard_is_lost_data(tmp_path):
    values = counts()
    values[1, 8:10, :3, 8:] = 0
    assert "c/0/1/0/0 (its inner chunk [1, 4, 0, 1])" in refusal(
        plain_scan(tmp_path, storage=SHARDS, projections=values)
    )


def test_holes_in_masks_darks_and_heights_are_ordinary():
    zeros = {"mask": np.zeros((6, 16), bool), "dark": np.zeros((2, 6, 16)), "z_mm": np.zeros(12)}
    assert check_scan(open_scan(plain_scan(MemoryStore(), **zeros))).warnings == ()


def projected(shape, beam="cone", rise=0.0, bins=1):
    heights = np.linspace(-rise, rise, 48)
    geometry = Geometry.orbit(beam, Detector(16, 48, (1, 1)), np.arange(48) * 7.5, heights, 100, 150)
    return ExactPhantom([shape]).project(geometry).repeat(bins, axis=0), heights


@pytest.mark.parametrize("chunks", [(1, 1, 16, 48), (1, 48, 1, 48), (1, 6, 4, 8), (2, 1, 2, 48), (2, 48, 16, 2)])
@pytest.mark.parametrize("scene", ["ball", "helix", "flat end"])
def test_holes_in_line_integrals_are_air_only_where_the_rays_around_see_air(scene, chunks):
    ball, puck = Ellipsoid((0, 2, 5), (3, 5, 5), [0.02]), Cylinder((0, 0, 2), (4, 9, 9), [0.02])
    values, heights = projected(
        *{"ball": [ball], "helix": [ball, "cone", 16], "flat end": [puck, "parallel"]}[scene], bins=2
    )
    files = {}
    plain_scan(
        MemoryStore(files), {"signal": "line_integrals"}, 3, {"chunks": chunks}, projections=values, z_mm=heights
    )
    assert np.array_equal(everything(open_scan(MemoryStore(files))).values, values)
    densest = np.unravel_index(values[:, 22:26].argmax(), values[:, 22:26].shape) + np.array([0, 22, 0, 0])
    key = "projections/c/" + "/".join(map(str, densest // chunks))
    del files[key]
    assert key in refusal(MemoryStore(files))


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("lost", [[0], [3], [5], [4, 5], [0, 1, 2, 3, 4, 5]])
def test_lost_views_of_one_bin_of_line_integrals_are_refused(lost, noise):
    values = projected(Ellipsoid((0, 2, 5), (9, 5, 5), [0.02]))[0]
    values += np.random.default_rng(0).normal(0, noise, values.shape)
    files = {}
    plain_scan(MemoryStore(files), {"signal": "line_integrals"}, 3, {"chunks": (1, 8, 16, 48)}, projections=values)
    for block in lost:
        del files[f"projections/c/0/{block}/0/0"]
    assert f"projections/c/0/{lost[0]}/0/0" in refusal(MemoryStore(files))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"shape": [2, 10**12, 6, 16]}, "views"),
        ({"shape": [2, 0, 6, 16]}, "0 views"),
        ({"shape": [100, 12, 30_000, 30_000]}, "over the limit"),
        ({"chunks": [1, 10**6, 1000, 1000]}, "over the limit of 1024 MB"),
        ({"dtype": "|O", "filters": [{"id": "pickle"}]}, "not an integer, float or boolean type"),
        ({"compressor": {"id": "pickle"}}, "unknown codec 'pickle'"),
        ({"filters": [{"id": "delta", "dtype": "|O"}]}, "numeric"),
    ],
)
def test_absurd_shapes_and_unlisted_types_or_codecs_are_never_decoded(tmp_path, changes, cause):
    edit(plain_scan(tmp_path, zarr_format=2) / "projections/.zarray", **changes)
    assert cause in refusal(tmp_path)


@pytest.mark.parametrize("codec", [numcodecs.Zstd(), numcodecs.Blosc(), numcodecs.LZ4(), numcodecs.GZip()], ids=str)
@pytest.mark.parametrize("size", [100, 50_000_000])
def test_a_chunk_that_decodes_to_another_size_is_refused_before_it_grows(tmp_path, codec, size):
    plain_scan(tmp_path, None, 2, {"chunks": SHAPE, "compressors": codec})
    (tmp_path / "projections/0.0.0.0").write_bytes(codec.encode(bytes(size)))
    tracemalloc.start()
    message, peak = refusal(tmp_path), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "projections/0.0.0.0" in message and peak < 5_000_000


def test_a_link_may_not_lead_out_of_the_scan_even_after_it_was_opened(tmp_path):
    folder = plain_scan(tmp_path / "scan")
    scan, chunk = open_scan(folder), folder / "projections/c/0/0/0/0"
    chunk.rename(tmp_path / "outside")
    chunk.symlink_to(tmp_path / "outside")
    assert "leads outside" in refusal(folder)
    with pytest.raises(InputError, match="leads outside"):
        scan.read([0])


@pytest.fixture
def zipped(tmp_path):
    pack_scan(plain_scan(tmp_path / "scan"), tmp_path / "scan.zip")
    return tmp_path / "scan.zip"


def link_entry():
    entry = zipfile.ZipInfo("projections/link")
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


@pytest.mark.parametrize(
    ("entry", "size", "cause"),
    [
        ("../escaped", 1, "outside"),
        ("a\\..\\..\\escaped", 1, "outside"),
        ("/escaped", 1, "outside"),
        (link_entry(), 1, "symbolic link"),
        ("zarr.json/inner", 1, "both as a file and as a folder"),
        ("padding", 140 << 20, "would unpack"),
    ],
)
def test_a_zip_cannot_climb_out_or_blow_up(tmp_path, zipped, entry, size, cause):
    with zipfile.ZipFile(zipped, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(entry, bytes(size))
    assert cause in refusal(zipped)
    with pytest.raises(InputError, match=cause):
        unpack_scan(zipped, tmp_path / "out")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scan", "scan.zip"]


def test_a_cut_or_damaged_zip_is_refused_and_leaves_nothing(tmp_path, zipped):
    whole = zipped.read_bytes()
    at = whole.index(b"projections/c/1/1/0/0") + 60
    for data in (whole[: len(whole) // 2], b"", whole[:at] + b"\0\0\0\0" + whole[at + 4 :]):
        zipped.write_bytes(data)
        assert "damaged" in refusal(zipped)
        with pytest.raises(InputError, match="damaged"):
            unpack_scan(zipped, tmp_path / "out")
        assert not (tmp_path / "out").exists()


def test_a_zip_with_a_top_folder_and_macos_litter_is_an_ordinary_scan(tmp_path):
    plain_scan(tmp_path / "top/my scan.zarr")
    (tmp_path / "top/__MACOSX/my scan.zarr").mkdir(parents=True)
    (tmp_path / "top/__MACOSX/my scan.zarr/._zarr.json").write_text("litter")
    zipped = shutil.make_archive(tmp_path / "mac", "zip", tmp_path / "top")
    unpack_scan(zipped, tmp_path / "out")
    assert len({open_scan(path).checksum() for path in (zipped, tmp_path / "out", tmp_path / "top/my scan.zarr")}) == 1


def test_a_mistyped_path_is_named_and_not_created(tmp_path):
    assert "no such folder" in refusal(tmp_path / "typo.zarr")
    assert "not a Zarr group" in refusal(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def samples():
    tiled = {"shape": "tiled", "pixel_mm": [1, 1], "offset_mm": [0, 1], "tiles": [{"columns": 16, "center_mm": [0, 0]}]}
    rich = {"geometry.detector": tiled, "volume": {"shape": [2, 4, 4], "voxel_mm": [1, 1, 1]}, "flat_scale": 1}
    stores = [{}, {}, {}]
    plain_scan(MemoryStore(stores[0]), rich, 3, SHARDS, reference=np.ones((2, 2, 4, 4)), mask=np.eye(6, 16, dtype=bool))
    plain_scan(MemoryStore(stores[1]), {"geometry.detector.shape": "arc"}, 2, dark=np.ones((2, 3, 6, 16)))
    plain_scan(MemoryStore(stores[2]), {"signal": "line_integrals", "effective_kev": [30, 60]}, z_mm=np.arange(12.0))
    return stores


SCALARS = st.none() | st.booleans() | st.floats() | st.integers(-2, 20) | st.integers() | st.text(max_size=4)
JSON = SCALARS | st.lists(SCALARS, max_size=5) | st.dictionaries(st.sampled_from(["name", "id", "shape"]), SCALARS)


def places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield node, key
        yield from places(child)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.data())
def test_a_mangled_scan_is_read_or_refused_but_never_crashes(samples, data):
    files = dict(data.draw(st.sampled_from(samples)))
    metadata = sorted(key for key in files if key.endswith(("zarr.json", ".zarray")) or key == ".zattrs")
    key = data.draw(st.sampled_from(metadata) | st.sampled_from(metadata[-1:]) | st.sampled_from(sorted(files)))
    content = files[key].to_bytes()
    if key in metadata:
        document = json.loads(content)
        parent, name = data.draw(st.sampled_from(list(places(document))))
        parent.pop(name) if data.draw(st.integers(0, 5)) == 0 else parent.__setitem__(name, data.draw(JSON))
        content = json.dumps(document).encode()
    else:
        at = data.draw(st.integers(0, len(content)))
        content = content[:at] + data.draw(st.binary(max_size=4)) + content[at + data.draw(st.integers(0, 4)) :]
    files[key] = default_buffer_prototype().buffer.from_bytes(content)
    with contextlib.suppress(InputError):
        scan = open_scan(MemoryStore(files))
        check_scan(scan)
        assert np.isfinite(everything(scan).values).all() and np.isfinite(scan.geometry.rays(0)).all()


@pytest.mark.slow
def test_validate_says_what_a_scan_holds_or_exits_with_2(tmp_path):
    def validate():
        command = [sys.executable, "-m", "polytomo_cli", "validate", tmp_path]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    plain_scan(tmp_path, {"subject": {"patient_name": "Doe^Jane"}})
    sound = validate()
    assert sound.returncode == 0 and "2 × 12 × 6 × 16" in sound.stdout and "Doe" not in sound.stdout
    (tmp_path / "projections/c/0/1/1/0").write_bytes(b"cut")
    cut = validate()
    assert cut.returncode == 2 and "projections/c/0/1/1/0" in cut.stderr and "Traceback" not in cut.stderr
