"""What a job found in its scan, and a result that has no HU scale."""

import io
import json
import zipfile
from typing import get_args

import pydicom
import pytest
from playwright.sync_api import expect

from polytomo.options import ScanOption
from tests.acceptance.dashboard.looking import click, field, json_file, numbers, roi_rows, rows, settle, submitted
from tests.acceptance.dashboard.site import ENDLESS, ENERGIES, MARKUP, write_limb
from tests.integration.service.servers import wait_for

pytestmark = pytest.mark.browser

WARNING = {"code": "truncation", "outcome": "warning", "message": f"The object is too wide. {MARKUP}"}
CORRECTED = {"code": "axis", "outcome": "corrected", "message": "The axis was 2.0 pixels off."}


def test_findings_are_listed_and_so_are_an_earlier_releases_warnings(page, site, job):
    root = site.http.get(f"/v1/jobs/{job}/result/zarr.json").json()
    metrics = root["attributes"]["polytomo"]["metrics"]
    metrics |= {"findings": [CORRECTED, WARNING], "warnings": [WARNING["message"]]}
    page.route("**/result/zarr.json", lambda route: route.fulfill(json=root))
    card = page.locator("[data-key=Findings]")
    page.goto(f"/#/jobs/{job}")
    card.wait_for()
    assert rows(card) == [
        {"Outcome": one["outcome"], "Code": one["code"], "Finding": one["message"]} for one in (CORRECTED, WARNING)
    ]
    expect(page.get_by_text("Corrected: axis")).to_be_in_viewport()
    expect(page.locator(".notices")).to_contain_text(WARNING["message"])
    expect(page.locator(".notices")).not_to_contain_text(CORRECTED["message"])

    del metrics["findings"]
    page.reload()
    card.wait_for()
    assert rows(card) == [{"Outcome": "warning", "Code": "–", "Finding": WARNING["message"]}]


def test_a_result_without_hu_is_shown_measured_and_downloaded_as_attenuation(page, site):
    scan = write_limb(site.scan.with_name("unstated.zarr.zip"), stated=False)
    id = site.finished(dataset=site.upload(scan), slices=[18, 21], bins=[0])
    water = ENERGIES.attenuation("water")[0]
    page.goto(f"/#/jobs/{id}")
    page.get_by_label("Load ROIs").set_input_files(
        json_file(json.dumps({"a": {"center_mm": [0, 8, 8], "radius_mm": 2}}))
    )
    (row,) = roi_rows(page)
    settle(page)
    assert numbers(row["Mean ± SD (1/mm)"])[0] == pytest.approx(water, rel=0.03)
    expect(page.locator(".screen")).to_contain_text("/mm")
    assert "HU" not in page.locator(".viewer").inner_text() + page.locator(".rois").inner_text()

    with page.expect_download() as download:
        page.get_by_role("link", name="DICOM").click()
    files = zipfile.ZipFile(download.value.path())
    image = pydicom.dcmread(io.BytesIO(files.read(next(name for name in files.namelist() if name.endswith(".dcm")))))
    values = image.pixel_array * image.RescaleSlope + image.RescaleIntercept
    assert values[45:55, 48:58].mean() == pytest.approx(water, rel=0.03)


def test_corrections_are_automatic_unless_they_are_forced_or_left_out(page, site):
    def again(id, **uses):
        page.goto(f"/#/submit?from={id}")
        expect(field(page, "iterations")).to_have_value("100000")
        for name, use in uses.items():
            field(page, f"corrections.{name}").select_option(label=use)
        return site.cancel(submitted(page, site)["id"])

    page.goto("/#/submit")
    page.get_by_label("Find a scan").fill(site.dataset)
    expect(page.locator(".earlier .id")).to_have_text([site.dataset[-8:]])
    page.get_by_role("button", name="Use").click()
    field(page, "method").select_option("fbp")
    with page.expect_request("**/v1/jobs") as sent:
        untouched = submitted(page, site)
    site.http.post(f"/v1/jobs/{untouched['id']}/cancel")
    assert not {"corrections", "accept"} & set(sent.value.post_data_json)
    expect(page.locator("[data-key=Options]")).to_contain_text("automatic")

    signed = site.cancel(
        site.submit(corrections=["-flux", {"name": "+axis", "offset_mm": 0.25}], label="signed", **ENDLESS)
    )
    assert again(signed["id"])["options"] == signed["options"]
    changed = again(signed["id"], flux="automatic", axis="never", rings="always")
    assert changed["options"]["corrections"] == ["-axis", "+rings"]
    expect(page.locator("[data-key=Options]")).to_contain_text("automatic, with -axis, +rings")
    none = site.cancel(site.submit(corrections=[], **ENDLESS))
    assert again(none["id"])["options"]["corrections"] == []
    assert again(none["id"], rings="always")["options"]["corrections"] == ["rings"]


def test_a_refused_job_can_be_submitted_again_with_its_code_accepted(page, site):
    scan = site.upload(write_limb(site.scan.with_name("clipped.zarr.zip"), limit=1.0))
    id = site.submit(dataset=scan, slices=[18, 21])
    wait_for(lambda: site.job(id)["finished"], "the job's end")
    page.goto(f"/#/jobs/{id}")
    expect(page.get_by_role("alert")).to_contain_text("--accept clipping")
    page.get_by_role("link", name="Accept “clipping” and resubmit").click()
    expect(field(page, "accept")).to_have_value("clipping")
    expect(page.get_by_text("Accepting clipping: the values may be wrong.")).to_be_visible()
    accepted = submitted(page, site)
    assert (accepted["dataset"], accepted["options"]["accept"]) == (scan, ["clipping"])
    card = page.locator("[data-key=Findings]")
    card.wait_for()
    assert ("warning", "clipping") in [(row["Outcome"], row["Code"]) for row in rows(card)]

    page.get_by_role("link", name="Submit again").click()
    expect(field(page, "accept")).to_have_value("clipping")
    click(page, "Choose another")
    expect(field(page, "accept")).to_have_value("")


def test_a_refusal_at_submission_can_be_accepted_too(page, job):
    detail = "The detector is not calibrated. To go on regardless, pass --accept uncalibrated."
    page.route("**/v1/jobs", lambda route: route.fulfill(status=422, json={"detail": detail}))
    page.goto(f"/#/submit?from={job}")
    click(page, "Reconstruct")
    click(page, "Accept “uncalibrated”")
    with page.expect_request("**/v1/jobs") as sent:
        click(page, "Reconstruct")
    assert sent.value.post_data_json["accept"] == ["uncalibrated"]
    assert set(sent.value.post_data_json["earlier"]["replaced"]) == set(get_args(ScanOption))  # or it would be dropped
