from types import SimpleNamespace

import pytest

from polytomo.scan.archive import pack_scan
from tests.integration.service import servers
from tests.integration.service.specimens import write_specimen

pytest.register_assert_rewrite("tests.integration.service.lab")


def pytest_collection_modifyitems(items):
    """A test that is itself marked `pool` shares its module's services, but only the pool's."""

    def embedded(item):
        return hasattr(item, "callspec") and item.callspec.params.get("backend") == "embedded"

    items[:] = [item for item in items if not (embedded(item) and item.get_closest_marker("pool"))]


@pytest.fixture(scope="session")
def scan_folder(tmp_path_factory):
    return write_specimen(tmp_path_factory.mktemp("specimen") / "scan.zarr")


@pytest.fixture(scope="session")
def scan_zip(scan_folder):
    pack_scan(scan_folder, scan_folder.with_suffix(".zip"))
    return scan_folder.with_suffix(".zip")


@pytest.fixture(scope="session")
def backing(lacking):
    if missing := servers.missing_programs():
        lacking(f"not installed: {', '.join(missing)}")
    with servers.Redis() as redis, servers.Postgres() as postgres, servers.S3() as s3:
        yield SimpleNamespace(redis=redis, postgres=postgres, s3=s3)


@pytest.fixture(scope="module", params=["embedded", pytest.param("pool", marks=pytest.mark.pool)])
def backend(request):
    """The variables of each of the two sets that the service runs on."""
    if request.param == "embedded":
        return {}
    found = request.getfixturevalue("backing")
    return servers.pool_variables(found.redis, found.postgres, found.s3)
