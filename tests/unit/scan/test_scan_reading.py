import shutil

import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr import codecs
from zarr.storage import LocalStore, MemoryStore, ZipStore

from polytomo.errors import InputError
from polytomo.inspection import validate_scan
from polytomo.scan import check_scan, open_scan, write_scan
from polytomo.scan.archive import pack_scan
from polytomo.scan.summary import summarize
from tests.support.plain_scans import ATTRIBUTES, PHOTONS, SHAPE, counts, everything, plain_scan

INTEGRALS = {"signal": "line_integrals"}
CHUNKS = {"chunks": (1, 5, 4, 7)}
SHARDS = {"chunks": (1, 2, 3, 8), "shards": (2, 8, 6, 8)}
STORAGE = {
    "zstd": (3, "f4", CHUNKS),
    "raw": (3, "i8", CHUNKS | {"compressors": None}),
    "gzip and checksum": (3, "u1", CHUNKS | {"compressors": [codecs.GzipCodec(), codecs.Crc32cCodec()]}),
    "checksum inside": (3, "f2", CHUNKS | {"compressors": [codecs.Crc32cCodec(), codecs.ZstdCodec(checksum=True)]}),
    "blosc": (3, "u4", CHUNKS | {"compressors": codecs.BloscCodec(shuffle="bitshuffle")}),
    "big-endian": (3, "i2", CHUNKS | {"serializer": codecs.BytesCodec(endian="big")}),
    "transposed": (3, "f8", CHUNKS | {"filters": [codecs.TransposeCodec(order=(2, 0, 3, 1))]}),
    "dotted keys": (3, "u2", CHUNKS | {"chunk_key_encoding": {"name": "default", "separator": "."}}),
    "old keys": (3, "u2", CHUNKS | {"chunk_key_encoding": {"name": "v2", "separator": "."}}),
    "one large chunk": (3, "u2", {"chunks": (4, 64, 8, 32)}),
    "shards": (3, "u2", SHARDS),
    "index first": (3, "u2", SHARDS | {"shards": {"shape": (2, 8, 6, 8), "index_location": "start"}}),
    "compressed shards": (
        3,
        "u2",
        {"chunks": (2, 6, 6, 8), "serializer": codecs.ShardingCodec(chunk_shape=(1, 2, 3, 8))},
    ),
    "v2": (2, "u2", CHUNKS),
    "v2 Fortran": (2, ">f4", CHUNKS | {"order": "F", "compressors": numcodecs.Zlib()}),
    "v2 nested": (2, "u2", CHUNKS | {"chunk_key_encoding": {"name": "v2", "separator": "/"}, "compressors": None}),
    "v2 delta": (2, "i4", CHUNKS | {"filters": [numcodecs.Delta("i4")], "compressors": numcodecs.LZ4()}),
    "v2 shuffle": (2, "f4", CHUNKS | {"filters": [numcodecs.Shuffle(4)], "compressors": numcodecs.BZ2()}),
    "v2 lzma": (2, "f4", CHUNKS | {"compressors": numcodecs.LZMA()}),
}


@pytest.mark.filterwarnings("ignore:Combining")
@pytest.mark.parametrize("kind", STORAGE)
def test_any_storage_gives_the_values_that_zarr_wrote(tmp_path, kind):
    zarr_format, dtype, storage = STORAGE[kind]
    values = (counts() // 4).astype(dtype)
    plain_scan(tmp_path / "scan", INTEGRALS, zarr_format, storage, projections=values)
    pack_scan(tmp_path / "scan", tmp_path / "stored.zip")
    shutil.make_archive(tmp_path / "deflated", "zip", tmp_path, "scan")
    scans = [open_scan(tmp_path / name) for name in ("scan", "stored.zip", "deflated.zip")]
    for scan in scans:
        assert np.array_equal(everything(scan).values, values)
    assert len({scan.checksum() for scan in scans}) == 1


def test_large_shards_in_a_deflated_zip_are_read_in_parts(tmp_path):
    values = counts((2, 12, 60, 160))
    plain_scan(
        tmp_path / "scan", INTEGRALS, 3, {"chunks": (1, 1, 30, 160), "shards": (1, 12, 60, 160)}, projections=values
    )
    with open_scan(shutil.make_archive(tmp_path / "deflated", "zip", tmp_path / "scan")) as scan:
        assert np.array_equal(scan.read([7, 2], 20, 30).values, values[:, [7, 2], 20:50])


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_stores_open_like_paths(tmp_path):
    with ZipStore(tmp_path / "scan.zip", mode="w") as store:
        plain_scan(store, storage=SHARDS)
    stores = (
        ZipStore(tmp_path / "scan.zip"),
        plain_scan(LocalStore(tmp_path / "scan")),
        plain_scan(MemoryStore(), storage=SHARDS),
    )
    for store in stores:
        assert np.allclose(everything(open_scan(store)).values, np.log(PHOTONS / (counts() + 0.5)), atol=1e-6)


@pytest.fixture(scope="module")
def chunked():
    flat = np.random.default_rng(1).integers(900, 1100, (2, 6, 16))
    return open_scan(plain_scan(MemoryStore(), storage=CHUNKS, flat=flat)), flat


@given(
    st.lists(st.tuples(st.integers(0, 11), st.integers(0, 3)), min_size=1, max_size=9), st.integers(1, 3), st.booleans()
)
def test_any_views_and_row_windows_read_as_in_the_whole(chunked, picks, rows, same_window):
    scan, flat = chunked
    views, first_rows = np.array(picks).T
    first_rows = first_rows[[0] * len(views)] if same_window else first_rows
    part, whole = scan.read(views, first_rows, rows), everything(scan)
    open_beam = np.broadcast_to(part.open_beam, part.values.shape)
    for at, (view, first) in enumerate(zip(views, first_rows, strict=True)):
        assert np.array_equal(part.values[:, at], whole.values[:, view, first : first + rows])
        assert np.array_equal(open_beam[:, at], flat[:, first : first + rows])


@pytest.mark.parametrize("values", [1, 100, 700, 10**6])
def test_blocks_cover_each_ray_once(chunked, values):
    covered = np.zeros(SHAPE[1:3], int)
    for views, first_row, rows in chunked[0].blocks(np.arange(0, 12, 2), values):
        covered[views, first_row : first_row + rows] += 1
    assert (covered[::2] == 1).all() and not covered[1::2].any()


def test_the_far_end_of_over_two_billion_values_is_indexed_rightly():
    store = plain_scan(MemoryStore(), INTEGRALS | {"bins_kev": None}, projections=None, angles_deg=np.arange(3392.0))
    array = zarr.create_array(store, name="projections", shape=(5, 3392, 128, 1536), chunks=(5, 4, 8, 1536), dtype="u1")
    array[4, 3390, 100, 1500] = 7
    values = open_scan(store).read([0, 3390], [3, 99], 2).values
    assert np.argwhere(values).tolist() == [[4, 1, 1, 1500]]


def test_dark_frames_thresholds_and_exposure():
    random = np.random.default_rng(2)
    truth, photons = random.uniform(0, 2, (3, 12, 6, 16)), random.uniform(800, 1200, (3, 1, 6, 16))
    dark, wobble = random.uniform(5, 9, (3, 1, 6, 16)), np.array([-1, 0, 1]).reshape(1, 3, 1, 1)

    def counters(bins):
        return np.cumsum(bins[::-1], axis=0)[::-1] + dark

    changes = {"counters": "thresholds", "flat_scale": 0.5, "bins_kev": [[20, 120], [40, 120], [60, 120]]}
    arrays = {"projections": counters(photons / 2 * np.exp(-truth)), "flat": counters(photons) + 9 * wobble}
    scan = open_scan(plain_scan(MemoryStore(), changes, dark=dark + wobble, **arrays))
    readings = everything(scan)
    assert np.allclose(readings.values, truth, atol=1e-5)
    assert np.allclose(readings.open_beam, photons / 2, rtol=1e-5)
    assert scan.energies.bins_kev == ((20, 40), (40, 60), (60, 120))


def test_counts_are_read_as_they_were_counted_before_and_after_the_logarithm():
    values, dark, mask = counts(), np.full((2, 6, 16), 250.0), np.eye(6, 16, dtype=bool)
    values[...] = np.maximum(values, 251)
    scan = open_scan(plain_scan(MemoryStore(), projections=values, dark=dark, mask=mask))
    counted, measured = scan.measure([3, 9], [1, 2], 4), scan.read([3, 9], [1, 2], 4, keep_counts=True)
    net = np.stack([values[:, 3, 1:5], values[:, 9, 2:6]], axis=1) - 250.0
    assert np.array_equal(counted.valid, measured.valid) and counted.valid.sum() == 2 * 2 * 4 * 15
    assert np.array_equal(counted.counts[counted.valid], net[counted.valid])
    assert np.array_equal(measured.counts, net * measured.valid)
    assert (counted.flat[counted.valid] == PHOTONS - 250).all() and counted.whole and measured.whole
    assert np.allclose(measured.values, measured.valid * np.log((PHOTONS - 250) / (net + 0.5)), atol=1e-6)
    assert everything(scan).counts is None and everything(scan).open_beam.shape == (2, 1, 6, 16)


def test_each_view_may_have_its_own_exposure():
    exposures, truth = np.linspace(0.5, 1.6, 12), np.random.default_rng(2).uniform(0, 2, SHAPE)
    values = PHOTONS * exposures[:, None, None] * np.exp(-truth)
    scan = open_scan(plain_scan(MemoryStore(), {"flat_scale": exposures.tolist()}, projections=values))
    measured = scan.read([11, 2])
    assert np.allclose(measured.values, truth[:, [11, 2]], atol=1e-5)
    assert measured.open_beam[0, :, 0, 0] == pytest.approx([1600, 700])


def test_a_slab_scan_has_stacks_and_no_angles(tmp_path):
    slabs = [
        [],
        *([{"material": "water", "mm": mm}, {"material": "iodine", "mm": mm, "mg_ml": 20}] for mm in range(11)),
    ]
    tube = {"effective_kev": None, "bins_kev": ATTRIBUTES["bins_kev"], "spectrum": {"kvp": 120}}
    written(tmp_path / "slabs", angles_deg=None, slabs=slabs, frames=50, **tube)
    scan = open_scan(tmp_path / "slabs")
    assert scan.is_slab_scan and scan.attributes.slabs[4][1].mg_ml == 20 and not scan.geometry.angles_deg.any()
    assert np.array_equal(scan.measure(np.arange(12)).counts, counts()) and not scan.measure([0]).whole
    assert "12 stacks of water, iodine; frames averaged: 50" in summarize(scan, validate_scan(scan))
    assert not open_scan(plain_scan(MemoryStore(), {"frames": "a console's own key"})).is_slab_scan


def test_the_logarithm_of_few_photons_is_unbiased():
    few = np.random.default_rng(3).poisson(6, (1, 200, 6, 64)).astype(np.uint8)
    readings = everything(open_scan(plain_scan(MemoryStore(), projections=few, storage={"chunks": few.shape})))
    assert readings.valid.all()
    assert readings.values.mean() == pytest.approx(np.log(PHOTONS / 6), abs=0.006)


def test_rays_with_no_usable_value_are_left_out_and_counted():
    values, flat, dark = counts().astype("f4"), np.full((2, 6, 16), 1000.0), np.full((2, 6, 16), 10.0)
    mask, expected = np.zeros((6, 16), bool), np.ones(SHAPE, bool)
    values[0, 3, 2, 5], values[1, 4, 2, 5], values[1, 5, 0, 0] = np.nan, np.inf, -np.inf
    flat[0, 1, 1], flat[1, 2, 2], mask[4, 9] = 10, np.nan, True
    expected[~np.isfinite(values)] = expected[0, :, 1, 1] = expected[1, :, 2, 2] = expected[:, :, 4, 9] = False
    scan = open_scan(plain_scan(MemoryStore(), projections=values, flat=flat, dark=dark, mask=mask))
    readings, report = everything(scan), check_scan(scan)
    assert np.array_equal(readings.valid, expected)
    assert not readings.values[~expected].any() and np.isfinite(readings.values).all()
    assert (report.unusable_rays, report.unusable_pixels) == ((~expected).sum(), 4)


def test_a_zero_is_a_measurement_in_the_shade_and_a_fault_in_the_light():
    values = counts()
    values[:, 1, 1, 4:9] = [9, 2, 0, 1, 8]  # Deep shade.
    values[:, 2, 2, 4:9] = 0  # Metal with sharp edges.
    values[:, 3, 3, 6] = [0, 40]  # A wire that only the hard bin gets through.
    values[0, 4, 4, 6] = values[:, 5, 5, 0] = values[:, 6, 0, 7:9] = values[:, 7] = 0  # Faults, and a lost frame.
    readings = everything(open_scan(plain_scan(MemoryStore(), projections=values)))
    faults = (values == 0) & (np.arange(12) >= 4)[:, None, None]
    assert np.array_equal(readings.valid, ~faults)
    assert readings.values[(values == 0) & ~faults] == pytest.approx(np.log(PHOTONS / 0.5))


def test_values_under_the_dark_and_crossed_counters_stay_finite():
    random = np.random.default_rng(4)
    values = (random.poisson(2, SHAPE) + random.normal(100, 2, SHAPE)).round().astype("u2")
    levels = np.array([[[2000]], [[1000]]]) + np.zeros((2, 6, 16))
    store = plain_scan(
        MemoryStore(), {"counters": "thresholds"}, projections=values, flat=levels, dark=0 * levels + 100
    )
    readings = everything(open_scan(store))
    assert readings.valid.all()
    assert 4 < readings.values.min() <= readings.values.max() <= np.log(1000 / 0.5) + 1e-5


def test_transmission_keeps_deep_shadows_and_floors_zeros_at_half_a_photon():
    deep = np.exp(-np.linspace(0, 18, np.prod(SHAPE))).reshape(SHAPE)
    scan = open_scan(plain_scan(MemoryStore(), {"signal": "transmission"}, projections=deep))
    assert np.allclose(everything(scan).values, -np.log(deep), atol=1e-5)
    starved = np.random.default_rng(5).poisson(1.5, SHAPE) / 400
    readings = everything(open_scan(plain_scan(MemoryStore(), {"signal": "transmission"}, projections=starved)))
    assert readings.values[starved == 0] == pytest.approx(np.log(800))
    assert readings.open_beam is None


def test_tiles_helix_and_vectors_put_pixels_where_the_format_says():
    tiles = [{"columns": 8, "center_mm": [-5, 1], "yaw_deg": -4}, {"columns": 8, "center_mm": [5, 2], "yaw_deg": 6}]
    detector = {"shape": "tiled", "pixel_mm": [0.5, 1], "offset_mm": [0.3, 0.7], "tiles": tiles}
    scan = open_scan(plain_scan(MemoryStore(), {"geometry.detector": detector}, z_mm=np.arange(12) * 0.25))
    u, w = 5 + 3.5 * np.cos(np.radians(6)) + 0.7, 2 + 3.5 * np.sin(np.radians(6))
    source, pixel = scan.geometry.rays(3)  # At 90°, e_u is +y and e_w is +x.
    assert source[0, 0] == pytest.approx([100, 0, 0.75])
    assert pixel[5, 15] == pytest.approx([100 - 150 + w, u, 0.75 + 2.5 * 0.5 + 0.3])
    vectors = np.tile([0, -100, 0, 2, 50, 1, 1, 0, 0, 0, 0, 1.0], (12, 1))
    no_distances = {"geometry.source_axis_mm": None, "geometry.source_detector_mm": None}
    posed = open_scan(plain_scan(MemoryStore(), no_distances, vectors=vectors, angles_deg=None))
    assert posed.geometry.rays(0)[1][0, 0] == pytest.approx([2 - 7.5, 50, 1 - 2.5])


def test_a_scan_of_128_bins_and_a_reference():
    reference = np.random.default_rng(6).random((128, 3, 4, 4)).astype("f4")
    changes = {"volume": {"shape": [3, 4, 4], "voxel_mm": [1, 1, 1]}, "subject": {"patient_id": 17}}
    values = counts((128, 4, 1, 8))
    scan = open_scan(
        plain_scan(MemoryStore(), changes, 3, {"chunks": values.shape}, projections=values, reference=reference)
    )
    assert np.array_equal(scan.read_reference(1, 3), reference[:, 1:3])
    assert (scan.bins, scan.subject, check_scan(scan).unusable_rays) == (128, {"patient_id": "17"}, 0)


def test_checksum_and_stamp_notice_a_change(tmp_path):
    before = open_scan(plain_scan(tmp_path, storage=CHUNKS | {"compressors": None}))
    checksum, stamp = before.checksum(), before.stamp()
    (tmp_path / ".DS_Store").write_text("litter")
    assert (open_scan(tmp_path).checksum(), open_scan(tmp_path).stamp()) == (checksum, stamp)
    zarr.open_group(tmp_path)["projections"][1, 11, 5, 15] += 1
    assert open_scan(tmp_path).checksum() != checksum and open_scan(tmp_path).stamp() != stamp


def written(path, projections=None, **changes):
    arguments = {"geometry": ATTRIBUTES["geometry"], "signal": "counts", "angles_deg": np.arange(12) * 30}
    arguments |= {"flat": np.full((2, 6, 16), PHOTONS), "effective_kev": np.array([40.0, 70.0])} | changes
    write_scan(path, counts() if projections is None else projections, **arguments)


@pytest.mark.parametrize("name", ["scan.zarr", "scan.zip"])
def test_zarr_reads_what_is_written_and_nothing_is_replaced_unasked(tmp_path, name):
    path = tmp_path / name
    written(path, 0 * counts())
    with pytest.raises(InputError, match="already exists"):
        written(path)
    written(path, overwrite=True)
    group = zarr.open_group(ZipStore(path) if name.endswith("zip") else path, mode="r")
    assert np.array_equal(group["projections"][...], counts())
    assert group.attrs["polytomo"]["effective_kev"] == [40, 70]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flat": None}, "flat is missing"),
        ({"flat": np.zeros((2, 6, 16))}, "no pixel is usable"),
        ({"angles_deg": [0, 1]}, "2 angles"),
        ({"bin_kev": [[1, 2]]}, "did you mean 'bins_kev'"),
        ({"flat_scale": np.inf}, "flat_scale"),
        ({"z_mm": ["a"] * 12}, "integer or float"),
    ],
)
def test_a_failed_write_keeps_the_old_scan_and_leaves_nothing(tmp_path, changes, message):
    written(tmp_path / "scan")
    checksum = open_scan(tmp_path / "scan").checksum()
    with pytest.raises(InputError, match=message):
        written(tmp_path / "scan", overwrite=True, **changes)
    assert [path.name for path in tmp_path.iterdir()] == ["scan"]
    assert open_scan(tmp_path / "scan").checksum() == checksum


def test_overwriting_spares_a_folder_of_other_work(tmp_path):
    (tmp_path / "thesis.tex").write_text("years")
    with pytest.raises(InputError, match="not replaced"):
        written(tmp_path, overwrite=True)
    assert (tmp_path / "thesis.tex").exists()
