"""Scans as other programs store them: every listed codec in both versions of Zarr, and buckets with folder markers."""

import httpx
import numcodecs
import numpy as np
import pytest
import zarr
from obstore.store import S3Store
from zarr.codecs import BytesCodec, TransposeCodec
from zarr.codecs import numcodecs as v3

from polytomo import InputError, open_scan, write_scan
from tests.integration.service.servers import S3

pytestmark = pytest.mark.filterwarnings("ignore:Numcodecs codecs")

COUNTS = np.random.default_rng(0).integers(100, 900, (2, 6, 3, 8)).astype(np.int32)
COMPRESSORS = ("Zstd", "Blosc", "LZ4", "GZip", "Zlib", "BZ2", "LZMA", "Shuffle", "Adler32", "Fletcher32")


def write(path):
    geometry = {"beam": "parallel", "detector": {"pixel_mm": [1, 1]}}
    angles, flat = np.arange(6) * 30.0, np.full((2, 3, 8), 1000)
    write_scan(path, COUNTS, signal="counts", flat=flat, angles_deg=angles, geometry=geometry)
    return path


def stored_again(folder, version, **codecs):
    """The projections as Polytomo reads them, after zarr has written the whole scan with these codecs."""
    source, copy = zarr.open_group(write(folder / "ours")), zarr.open_group(folder / "copy", zarr_format=version)
    copy.attrs.update(source.attrs.asdict())
    for name, array in source.arrays():
        copy.create_array(name, data=array[:], **({"chunks": (1, 4, 2, 8), **codecs} if name == "projections" else {}))
    with open_scan(folder / "copy") as scan:
        return scan.arrays["projections"].read(slice(None))


@pytest.mark.parametrize("name", COMPRESSORS)
@pytest.mark.parametrize(("version", "library"), [(2, numcodecs), (3, v3)])
def test_each_listed_codec_is_read_behind_a_delta_filter(tmp_path, version, library, name):
    codecs = {"filters": [library.Delta(dtype="<i4")], "compressors": [getattr(library, name)()]}
    assert np.array_equal(stored_again(tmp_path, version, **codecs), COUNTS)


@pytest.mark.parametrize(
    ("delta", "codecs"),
    [
        ({"astype": "<i2"}, {}),
        ({}, {"shards": (2, 8, 2, 8)}),
        ({}, {"serializer": BytesCodec(endian="big")}),
        ({"astype": "<i2"}, {"serializer": BytesCodec(endian="big")}),
    ],
)
def test_the_delta_filter_of_version_3_with_other_types_and_in_shards(tmp_path, delta, codecs):
    assert np.array_equal(stored_again(tmp_path, 3, filters=[v3.Delta(dtype="<i4", **delta)], **codecs), COUNTS)


def test_a_delta_filter_after_a_transpose_is_refused(tmp_path):
    """zarr takes the differences in the order of the writer's memory, which the file does not record."""
    with pytest.raises(InputError, match="delta"):
        stored_again(tmp_path, 3, filters=[TransposeCodec(order=(3, 2, 1, 0)), v3.Delta(dtype="<i4")])


@pytest.mark.slow
def test_folder_markers_in_a_bucket_are_no_files(tmp_path, monkeypatch):
    folder, server = write(tmp_path / "scan"), S3()
    server.start()
    try:
        url = f"{server.variables['AWS_ENDPOINT_URL']}/lab"
        markers = ["", "projections/c/7/", "dark/", "flat_$folder$"]
        markers += [f"{path.relative_to(folder)}/" for path in folder.rglob("*") if path.is_dir()]
        files = {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        for key, content in (dict.fromkeys(markers, b"") | files).items():
            httpx.put(f"{url}/scan/{key}", content=content, trust_env=False).raise_for_status()
        for name, value in server.variables.items():
            monkeypatch.setenv(name, value)
        bucket = zarr.storage.ObjectStore(S3Store("lab", prefix="scan", client_options={"allow_http": True}))
        with open_scan(bucket) as remote, open_scan(folder) as local:
            assert remote.checksum() == local.checksum()
            assert np.array_equal(remote.arrays["projections"].read(slice(None)), COUNTS)
    finally:
        server.stop()
