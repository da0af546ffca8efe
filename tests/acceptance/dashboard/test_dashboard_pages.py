import re
import zipfile

import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.site import TOKEN, settle

pytestmark = pytest.mark.browser

MARKUP = '<img src=x onerror="document.title=1"> & <b>bold'
ENDLESS = {"method": "sirt", "segments": 2, "params": {"iterations": 100_000}}


def test_every_file_comes_under_the_strict_policy(site):
    for path, kind in (("/", "text/html"), ("/dashboard/main.js", "javascript"), ("/dashboard/icon.svg", "svg")):
        headers = site.http.get(path, headers={"Authorization": ""}).raise_for_status().headers
        assert kind in headers["content-type"]
        assert "default-src 'none'" in headers["content-security-policy"]
        assert "unsafe" not in headers["content-security-policy"]


def test_signing_in_and_out(visitor):
    visitor.goto("/")
    visitor.get_by_label("Token").fill("wrong €")
    visitor.keyboard.press("Enter")
    expect(visitor.get_by_role("alert")).to_have_text("The service does not know this token.")
    visitor.get_by_label("Token").fill(f"{TOKEN}-new")
    visitor.keyboard.press("Enter")
    expect(visitor.get_by_text("No jobs yet.")).to_be_visible()
    visitor.reload()
    visitor.get_by_role("button", name="Sign out").click()
    visitor.reload()
    expect(visitor.get_by_label("Token")).to_be_focused()


def test_from_an_upload_to_a_slice_and_its_downloads(page, site):
    page.goto("/")
    page.get_by_role("link", name="New job").click()
    junk = "() => { const held = new DataTransfer(); held.items.add(new File(['text'], 'junk.zip')); return held }"
    page.get_by_text("Drop a zipped scan here").dispatch_event("drop", {"dataTransfer": page.evaluate_handle(junk)})
    expect(page.get_by_role("alert")).to_contain_text("zip")
    expect(page.get_by_role("button", name="Reconstruct")).to_be_disabled()

    page.locator("input[type=file]").set_input_files(site.scan)
    expect(page.get_by_text("limb.zarr.zip is ready: 3 bins, 60 views")).to_be_visible()
    page.locator("[name=method]").select_option("sirt")
    page.get_by_text("Parameters").click()
    page.locator("[name=iterations]").fill("2")
    page.locator("[name=segments]").fill("2")
    page.locator("[name=materials]").fill("water, unobtainium")
    page.get_by_role("button", name="Reconstruct").click()
    expect(page.get_by_role("alert")).to_contain_text("unobtainium")
    page.locator("[name=materials]").fill("")
    page.locator("[name=label]").fill(MARKUP)
    page.keyboard.press("Enter")

    page.get_by_role("heading", name="Metrics by bin").wait_for()
    settle(page)
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    assert site.job(page.url.split("/")[-1])["options"]["params"]["iterations"] == 2
    expect(page.locator(".piece")).to_have_text(["segment-0", "seam-0-1", "segment-1"])
    assert abs(int(page.locator("output b").inner_text().split(" HU")[0].replace("−", "-"))) < 150  # water
    for format, name in (("OME-Zarr", "zarr.json"), ("DICOM", ".dcm"), ("NIfTI", ".nii"), ("OME-TIFF", ".tif")):
        with page.expect_download() as download:
            page.get_by_role("link", name=format).click()
        assert any(entry.endswith(name) for entry in zipfile.ZipFile(download.value.path()).namelist())
    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_role("link", name=MARKUP)).to_be_visible()
    page.get_by_role("button", name="Sign out").click()
    assert page.context.cookies() == []


def test_a_running_job_shows_its_preview_and_can_be_cancelled_retried_and_deleted(page, site):
    id = site.submit(label="endless", **ENDLESS)
    page.goto("/")
    page.get_by_role("link", name="endless").click()
    settle(page)
    expect(page.get_by_text("endless · coarse preview")).to_be_visible()
    page.get_by_role("link", name="Pool").click()
    expect(page.get_by_text("1 of 1")).to_be_visible()
    page.get_by_role("link", name=re.compile("segment|seam")).click()
    for action, confirmed, state in (
        ("Cancel", True, "cancelled"),
        ("Retry", False, "running"),
        ("Cancel", True, "cancelled"),
    ):
        page.get_by_role("button", name=f"{action} endless").click()
        if confirmed:
            page.get_by_role("button", name=f"{action} job").click()
        expect(page.locator(".heading .badge")).to_have_text(state)
    page.get_by_role("button", name="Delete endless").click()
    page.keyboard.press("Escape")
    assert site.job(id)["state"] == "cancelled"
    page.get_by_role("button", name="Delete endless").click()
    page.get_by_role("button", name="Delete job").click()
    page.get_by_role("heading", name="Jobs").wait_for()
    page.goto(f"/#/jobs/{id}")
    expect(page.get_by_role("alert")).to_contain_text(id)


def test_filters_and_paging_and_focus_that_outlives_a_refresh(page, site):
    def cancelled():
        site.http.post(f"/v1/jobs/{site.submit(label='many', **ENDLESS)}/cancel").raise_for_status()

    for _ in range(21):
        cancelled()
    page.goto("/")
    page.get_by_label("Label").fill("many")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Older").click()
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name="Newest").click()
    expect(page.locator("tbody tr")).to_have_count(20)
    page.get_by_role("button", name="Retry many").first.focus()
    cancelled()
    expect(page.get_by_role("button", name="Retry many").nth(1)).to_be_focused()
    page.get_by_label("State").select_option("failed")
    page.get_by_role("button", name="Filter").click()
    expect(page.get_by_text("No job matches.")).to_be_visible()


def test_a_failed_job_says_why(page, site):
    job = site.http.post(f"/v1/jobs/{site.submit(**ENDLESS)}/cancel").json() | {"state": "failed", "error": MARKUP}
    page.route(f"**/v1/jobs/{job['id']}", lambda route: route.fulfill(json=job))
    page.goto(f"/#/jobs/{job['id']}")
    expect(page.get_by_role("alert")).to_have_text(MARKUP)
    expect(page.get_by_role("button", name="Retry")).to_be_visible()


def test_a_lost_connection_is_said_and_outlived(page):
    page.goto("/#/pool")
    expect(page.get_by_text("Workers busy")).to_be_visible()
    page.context.set_offline(True)
    expect(page.get_by_role("alert")).to_contain_text("connection to the service is lost")
    expect(page.get_by_text("Workers busy")).to_be_visible()
    page.context.set_offline(False)
    expect(page.get_by_role("alert")).to_be_hidden()
