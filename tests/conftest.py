import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.integration.service.lab")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SLOWEST_FILES = (
    "test_docs",
    "test_failing_jobs",
    "test_mars",
    "test_no_false_alarms",
    "test_odd_shapes",
    "test_paper_methods",
    "test_quality_gate",
    "test_recovery",
    "test_study",
)


@pytest.fixture(scope="session")
def shared():
    """The folder of real scans, which is kept beside the checkout because it is other people's data."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "scans").is_dir():
        pytest.skip("the real scans are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def lacking():
    """Call it with the reason when a program is absent: that skips the test, but fails it in CI, which installs all."""
    return pytest.fail if os.environ.get("CI") == "true" else pytest.skip


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks acceptance tests as slow, and starts the slowest files first so that no process is left with one."""
    for item in items:
        if item.path.is_relative_to(Path(__file__).with_name("acceptance")):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: item.path.stem not in SLOWEST_FILES)
