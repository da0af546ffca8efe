from types import SimpleNamespace

import pytest
from sqlalchemy import insert

from polytomo.scan.archive import pack_scan
from polytomo_workers.ledger import tables
from polytomo_workers.ledger.database import Database
from tests.integration.service import servers
from tests.integration.service.ledgers import Ledger
from tests.integration.service.specimens import write_specimen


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


@pytest.fixture(scope="module", params=["embedded", pytest.param("pool", marks=[pytest.mark.pool, pytest.mark.slow])])
def backend(request):
    """The variables of each of the two sets that the service runs on."""
    if request.param == "embedded":
        return {}
    found = request.getfixturevalue("backing")
    return servers.pool_variables(found.redis, found.postgres, found.s3)


@pytest.fixture
def database_url(request, backend):
    return request.getfixturevalue("backing").postgres.new_database() if backend else None


@pytest.fixture
def new_database(database_url, tmp_path):
    """Opens one more connection to the test's own database."""
    opened = []
    yield lambda: opened.append(Database(database_url, tmp_path)) or opened[-1]
    for database in opened:
        database.close()


@pytest.fixture
def ledger(new_database):
    database = new_database()
    database.migrate()
    with database.write() as tx:
        tx.change(insert(tables.pool).values(id="test", swept=tx.now, deaths=0))
    return Ledger(database)
