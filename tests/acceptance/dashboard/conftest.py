"""The real service with one worker, and a headless Chromium."""

import os
import shutil

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from polytomo_api.local import local_service
from tests.acceptance.dashboard.site import TOKEN, Site, write_limb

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
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on the PATH")
    expect.set_options(timeout=PATIENCE_MS / 4)
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture(scope="package")
def site(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboard")
    variables = {"POLYTOMO_TOKENS": f"ada:{TOKEN},newcomer:{TOKEN}-new", "POLYTOMO_THREADS": "1"}
    with (
        local_service(folder / "data", 1, variables) as url,
        httpx.Client(base_url=url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=120, trust_env=False) as http,
    ):
        yield Site(url, http, write_limb(folder / "limb.zarr.zip"))


def _complains(line):
    """The tests provoke refusals, which the browser logs too."""
    return line.type in ("error", "warning") and "Failed to load resource" not in line.text


@pytest.fixture
def visitor(browser, site):
    """A blank page that has not signed in. It may break no policy, raise nothing, and call no other host."""
    with browser.new_context(base_url=site.url, viewport={"width": 1280, "height": 900}, has_touch=True) as context:
        context.set_default_timeout(PATIENCE_MS)
        page, faults = context.new_page(), []
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda line: _complains(line) and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(site.url) or faults.append(request.url))
        yield page
        assert faults == []


@pytest.fixture
def page(visitor):
    visitor.add_init_script(f"sessionStorage.polytomo_token = '{TOKEN}'")
    return visitor
