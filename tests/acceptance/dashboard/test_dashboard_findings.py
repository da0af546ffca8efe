"""What a job found in its scan, and a result that has no HU scale."""

import io
import json
import zipfile

import pydicom
import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.looking import json_file, numbers, roi_rows, rows, settle
from tests.acceptance.dashboard.site import ENERGIES, MARKUP, write_limb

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
