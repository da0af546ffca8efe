"""The real service with one worker, a webhook's receiver, a headless Chromium, and the results that the tests share."""

import os
import shutil

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from polytomo_api.local import local_service
from tests.acceptance.dashboard.looking import settle
from tests.acceptance.dashboard.site import TOKEN, USERS, Site, install_method, webhook_receiver, write_limb

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 100_000  # the first job compiles the kernels


@pytest.fixture(scope="package")
def browser(lacking):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        lacking("chromium is not on the PATH")
    expect.set_options(timeout=PATIENCE_MS / 4)
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture(scope="package")
def receiver():
    with webhook_receiver() as server:
        yield server


@pytest.fixture(scope="package")
def site(browser, receiver, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboard")
    paths = [str(install_method(folder / "packages")), os.environ.get("PYTHONPATH")]
    variables = {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "POLYTOMO_TOKENS": ",".join(f"{name}:{token}" for name, token in USERS.items()),
        "POLYTOMO_THREADS": "1",
        "POLYTOMO_DESTINATIONS": f"console={receiver.url}",
        "POLYTOMO_LEASE_SECONDS": "15",  # so long a killed worker is waited for
    }
    with (
        local_service(folder / "data", 1, variables) as url,
        httpx.Client(base_url=url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=120, trust_env=False) as http,
    ):
        yield Site(url, http, write_limb(folder / "limb.zarr.zip"))


@pytest.fixture(scope="package")
def job(site):
    return site.finished(label="limb", materials=["water", "bone", "iodine"], mono_kev=[35, 90])


def _complains(line):
    """The tests provoke refusals, which the browser logs too."""
    return line.type in ("error", "warning") and "Failed to load resource" not in line.text


@pytest.fixture
def visitor(browser, site):
    """A blank page that has not signed in. It may break no policy, raise nothing, and call no other host."""
    with browser.new_context(base_url=site.url, viewport={"width": 1280, "height": 900}, has_touch=True) as context:
        context.set_default_timeout(PATIENCE_MS)
        faults = []
        context.on("weberror", lambda fault: faults.append(fault.error.stack))
        context.on("console", lambda line: _complains(line) and faults.append(line.text))
        context.on("request", lambda one: one.url.removeprefix("blob:").startswith(site.url) or faults.append(one.url))
        yield context.new_page()
        assert faults == []


@pytest.fixture
def page(visitor):
    visitor.add_init_script(f"sessionStorage.polytomo_token = '{TOKEN}'")
    return visitor


@pytest.fixture
def viewer(page, job):
    page.goto(f"/#/jobs/{job}")
    settle(page)
    return page
