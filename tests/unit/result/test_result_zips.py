import io
import shutil
import subprocess
import zipfile
from itertools import repeat
from pathlib import Path

import pytest

from polytomo.result.exports.zips import zipped

FILES = [("zarr.json", [b"{}"]), ("empty", []), ("0/c/0", [bytes(range(256)) * 999, b"", b"PK\7\x08"])]


@pytest.fixture
def java_reads(lacking):
    """Pipes a zip into Java's ZipInputStream, and returns the size of each entry that it read."""
    if not shutil.which("javac"):
        lacking("a Java development kit is not installed")

    def read(pieces):
        command = ["java", "-XX:TieredStopAtLevel=1", Path(__file__).with_name("ListZip.java")]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as java:
            java.stdin.writelines(pieces)
            printed, _ = java.communicate()
        assert java.returncode == 0
        return {name: int(size) for name, size in map(str.split, printed.decode().splitlines())}

    return read


def test_a_streaming_and_a_seeking_reader_find_the_same_files(java_reads):
    contents = {name: b"".join(parts) for name, parts in FILES}
    assert java_reads(zipped(FILES)) == {name: len(content) for name, content in contents.items()}
    archive = zipfile.ZipFile(io.BytesIO(b"".join(zipped(FILES))))
    assert {name: archive.read(name) for name in archive.namelist()} == contents


def test_more_files_than_sixteen_bits_count():
    archive = zipfile.ZipFile(io.BytesIO(b"".join(zipped((str(n), [b"%d" % n]) for n in range(66_000)))))
    assert (len(archive.namelist()), archive.read("65999")) == (66_000, b"65999")


@pytest.mark.slow
def test_an_entry_of_more_than_four_gigabytes(java_reads, tmp_path):
    def sparsely_saved(pieces, file):
        """Only the records and small entries are written, which is all that the second reader looks at."""
        for piece in pieces:
            file.write(piece) if len(piece) < 2**19 else file.seek(len(piece), io.SEEK_CUR)
            yield piece

    with (tmp_path / "large.zip").open("wb") as file:
        files = [("large", repeat(bytes(2**20), 4097)), ("after", [b"end"])]
        assert java_reads(sparsely_saved(zipped(files), file)) == {"large": 4097 * 2**20, "after": 3}
    archive = zipfile.ZipFile(tmp_path / "large.zip")
    assert (archive.getinfo("large").file_size, archive.read("after")) == (4097 * 2**20, b"end")
