import json
import shutil
from pathlib import Path

import pytest

from polytomo_api.local import local_service


@pytest.fixture(scope="session")
def release():
    """The folder of files that the first release wrote: see `record_release.py`."""
    return Path(__file__).with_name("release")


@pytest.fixture(scope="session")
def recorded(release):
    """Values that the release computed from those files."""
    return json.loads((release / "values.json").read_text())


@pytest.fixture(scope="session")
def second_release():
    """The folder of files that release 2799009 wrote: see `record_second_release.py`."""
    return Path(__file__).with_name("second_release")


@pytest.fixture
def workplace(release, tmp_path, monkeypatch):
    """The current folder, with the release's scan and result under the names that its manual uses."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(release / "scan.zip", "wrist.zarr.zip")
    shutil.unpack_archive(release / "scan.zip", "wrist.zarr")
    shutil.unpack_archive(release / "result.zip", "stored.zarr")
    return tmp_path


@pytest.fixture(scope="module")
def upgraded_pool(release, tmp_path_factory):
    """The URL of today's service, started on the ledger and the store that the release left."""
    data = tmp_path_factory.mktemp("pool")
    shutil.unpack_archive(release / "pool.zip", data)
    with local_service(data, workers=1) as url:
        yield url
