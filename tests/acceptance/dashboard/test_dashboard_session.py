"""Signing in and out, downloads' credentials, and a service that is out of reach or out of order."""

import zipfile

import httpx
import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.looking import click, settle, sign_in
from tests.acceptance.dashboard.site import USERS

pytestmark = pytest.mark.browser


def download(page, image, format):
    with page.expect_download() as started:
        page.locator("[data-key=Downloads] tr", has_text=image).get_by_role("link", name=format).click()
    return started.value


def test_every_file_comes_under_the_strict_policy(site):
    for path, kind in (("/", "text/html"), ("/dashboard/main.js", "javascript"), ("/dashboard/icon.svg", "svg")):
        headers = site.http.get(path, headers={"Authorization": ""}).raise_for_status().headers
        assert kind in headers["content-type"]
        assert "default-src 'none'" in headers["content-security-policy"]
        assert "unsafe" not in headers["content-security-policy"]


def test_signing_in_and_out_in_every_tab(visitor):
    visitor.goto("/")
    visitor.get_by_label("Token").fill("wrong €")
    visitor.keyboard.press("Enter")
    expect(visitor.get_by_role("alert")).to_have_text("The service does not know this token.")
    sign_in(visitor, USERS["newcomer"])
    visitor.reload()
    expect(visitor.get_by_text("No jobs yet.")).to_be_visible()

    open_tab, tab_elsewhere = visitor.context.new_page(), visitor.context.new_page()
    for tab in (open_tab, tab_elsewhere):
        tab.goto("/")
        sign_in(tab, USERS["newcomer"])
    tab_elsewhere.goto("/healthz")
    click(visitor, "Sign out")
    expect(open_tab.get_by_label("Token")).to_be_visible()
    tab_elsewhere.goto("/")
    expect(tab_elsewhere.get_by_label("Token")).to_be_visible()
    visitor.reload()
    expect(visitor.get_by_label("Token")).to_be_focused()


def test_a_downloads_credential_opens_that_download_only(page, site, job):
    page.goto(f"/#/jobs/{job}")
    url = httpx.URL(download(page, "Energy bins", "NIfTI").url)
    context = page.context
    assert context.cookies() == []
    page.close()
    tab = context.new_page()
    tab.goto("/")
    expect(tab.get_by_label("Token")).to_be_visible()

    assert USERS["ada"] not in str(url)
    others = [url.copy_with(path=path) for path in ("/v1/me", "/v1/jobs", f"/v1/jobs/{job}/result.zip")]
    for other in (*others, url.copy_set_param("format", "tiff")):
        assert context.request.get(str(other)).status in (401, 403)
    assert context.request.get(str(url)).ok


def test_each_download_has_its_own_name_and_paths(page, job):
    page.goto(f"/#/jobs/{job}")
    settle(page)
    images = ("Energy bins", "Full spectrum", "Material maps", "Monoenergetic")
    formats = {"DICOM": ".dcm", "NIfTI": ".nii", "OME-TIFF": ".tif"}
    names, paths = [], []
    for image, format, ending in [("Energy bins", "OME-Zarr", "zarr.json")] + [
        (image, *format) for image in images for format in formats.items()
    ]:
        file = download(page, image, format)
        names.append(file.suggested_filename)
        inside = [path for path in zipfile.ZipFile(file.path()).namelist() if ending in path]
        assert inside
        paths += inside
    assert len(set(names)) == len(names)
    assert len(set(paths)) == len(paths)


@pytest.mark.parametrize(("path", "content"), [("pool", "Workers busy"), ("submit", "More options")])
def test_a_lost_connection_is_said_while_it_lasts(page, path, content):
    page.goto(f"/#/{path}")
    expect(page.get_by_text(content)).to_be_visible()
    page.context.set_offline(True)
    expect(page.get_by_role("alert")).to_contain_text("connection to the service is lost")
    expect(page.get_by_text(content)).to_be_visible()
    page.context.set_offline(False)
    expect(page.get_by_role("alert")).to_be_hidden()


def test_a_hung_service_is_said_while_it_lasts(page):
    page.goto("/#/submit")
    expect(page.get_by_text("More options")).to_be_visible()
    held = []
    page.route("**/v1/**", lambda route: held.append(route), times=1)
    expect(page.get_by_role("alert")).to_contain_text("The service is not answering.")
    held[0].continue_()
    expect(page.get_by_role("alert")).to_be_hidden()


def test_a_503_shows_its_cause_and_a_proxys_is_a_lost_connection(page):
    page.goto("/#/pool")
    expect(page.get_by_text("Workers busy")).to_be_visible()
    answer = {"json": {"status": 503, "detail": "The database does not answer."}}
    page.route("**/v1/**", lambda route: route.fulfill(status=503, **answer))
    expect(page.get_by_role("alert")).to_contain_text("The database does not answer. What you see may be old.")
    expect(page.get_by_text("Workers busy")).to_be_visible()
    answer = {"body": "<h1>Service Unavailable</h1>"}
    expect(page.get_by_text("connection to the service is lost")).to_be_visible()
    page.unroute_all()
    expect(page.get_by_role("alert")).to_have_count(0)


def test_a_download_that_is_refused_gives_the_services_reason(page, site):
    id = site.finished(label="fleeting", slices=[0, 1])
    status = site.job(id)
    page.route(f"**/v1/jobs/{id}", lambda route: route.fulfill(json=status))  # The page does not learn of the deletion.
    page.goto(f"/#/jobs/{id}")
    settle(page)
    site.http.delete(f"/v1/jobs/{id}").raise_for_status()
    page.get_by_role("link", name="NIfTI").first.click()
    reason = site.http.get(f"/v1/jobs/{id}/export.zip?format=nifti").json()["detail"]
    expect(page.get_by_role("dialog", name="The download did not start")).to_contain_text(reason)
