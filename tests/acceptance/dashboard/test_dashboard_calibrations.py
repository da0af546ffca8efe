"""Fitting, uploading, reading, choosing and deleting calibrations."""

import json

import pytest
from playwright.sync_api import expect

from polytomo.calibration import load_calibration
from polytomo.simulation.acquisition import Exposure
from polytomo.simulation.detectors import detector_of
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.slabs import usual_stacks, write_slab_scan
from polytomo.simulation.vial_phantom import VialPhantom
from tests.acceptance.dashboard.looking import click, field, go_to, json_file, numbers, rows, settle
from tests.acceptance.dashboard.site import MARKUP

pytestmark = pytest.mark.browser

PROTOCOL = Protocol(size=48, slices=1, voxel_mm=1, beam="fan", views=90, bins=3, photons=1e6)
WATER = VialPhantom.in_a_ring(36, {})


@pytest.fixture(scope="module")
def water(site):
    path = site.scan.with_name("water.zarr.zip")
    Exposure.of(WATER, PROTOCOL).write(path, seed=1)
    return site.upload(path)


def fit(page):
    click(page, "Fit")
    page.get_by_role("heading", name="Residuals").or_(page.get_by_role("alert")).wait_for()
    expect(page.get_by_role("alert")).to_have_count(0)


def test_one_is_fitted_to_slabs_downloaded_uploaded_used_and_deleted(page, site, water, tmp_path):
    slabs = tmp_path / "slabs.zarr.zip"
    write_slab_scan(slabs, PROTOCOL, detector_of(PROTOCOL), usual_stacks(48, []), seed=1)
    page.goto("/#/calibrations")
    page.locator(".drop input").set_input_files(slabs)
    page.get_by_label("Name").fill(MARKUP)
    fit(page)
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    download.value.save_as(file := tmp_path / "morning.cal")
    _, *shown = rows(page.locator("table"))
    for row, residual in zip(shown, load_calibration(file).summary()["residuals"], strict=True):
        name, *figures = row.values()
        assert name.lower() == residual["name"].lower()
        assert numbers(" ".join(figures)) == pytest.approx(residual["percent"], abs=0.0051)

    go_to(page, "Calibrations")
    click(page, f"Delete {MARKUP}")
    click(page, "Delete calibration")
    expect(page.get_by_role("link", name=MARKUP)).to_have_count(0)
    page.get_by_label("Upload a calibration").set_input_files(json_file("{}", "wrong.cal"))
    expect(page.get_by_role("alert")).to_contain_text("not a calibration")
    page.get_by_label("Upload a calibration").set_input_files(file)
    expect(page.get_by_role("heading", level=1)).to_have_text("morning.cal")
    id = page.url.split("/")[-1]

    other_scanner = site.dataset
    go_to(page, "Submit")
    expect(page.get_by_role("button", name="Use slabs.zarr.zip")).to_be_disabled()
    page.locator("[name=method]").select_option("fbp")
    page.locator("[name=calibration]").select_option(id)
    page.get_by_label("Find a scan").fill(other_scanner)
    page.get_by_role("button", name="Use limb.zarr.zip").first.click()
    click(page, "Reconstruct")
    expect(page.get_by_role("alert")).to_contain_text("calibration")
    expect(page.locator("[name=calibration]")).to_have_attribute("aria-invalid", "true")
    click(page, "Choose another")
    expect(page.get_by_role("alert")).to_have_count(0)
    page.get_by_label("Find a scan").fill("water")
    click(page, "Use water.zarr.zip")
    click(page, "Reconstruct")
    expect(page.locator("[data-key=Options]")).to_contain_text(id[-8:])
    named = page.locator("[data-key=Options]").get_by_role("link", name="morning.cal")
    expect(named).to_have_attribute("href", f"#/calibrations/{id}")
    assert site.job(page.url.split("/")[-1])["options"]["calibration"] == id
    page.get_by_role("heading", name="Metrics by bin").wait_for()
    settle(page)
    assert abs(numbers(page.locator("output b").inner_text())[0]) < 30  # water, free of beam hardening


def test_one_fitted_to_a_phantom_needs_its_vials_and_shows_its_warnings(page, water):
    page.goto("/#/calibrations")
    page.get_by_label("Find a scan").fill("water")
    click(page, "Use water.zarr.zip")
    expect(page.get_by_role("button", name="Fit")).to_be_disabled()
    page.get_by_label("Vials").set_input_files(json_file(json.dumps(WATER.description())))
    fit(page)
    expect(page.get_by_text("Water alone fixes")).to_be_visible()
    go_to(page, "Calibrations")
    expect(page.locator("tr", has_text="118 kV").first).to_contain_text("1 warning")


def test_the_form_outlasts_a_reload(page, water):
    page.goto("/#/calibrations")
    page.get_by_label("Find a scan").fill(water)
    click(page, "Use water.zarr.zip")
    page.get_by_label("Name").fill("Tuesday")
    page.get_by_label("Vials").set_input_files(json_file(json.dumps(WATER.description()), "vials.json"))
    expect(page.get_by_text("vials.json: 1 vial")).to_be_visible()
    page.reload()
    expect(page.get_by_text("water.zarr.zip is ready")).to_be_visible()
    expect(page.get_by_label("Name")).to_have_value("Tuesday")
    expect(page.get_by_text("vials.json: 1 vial")).to_be_visible()


def test_one_that_is_fitted_while_submit_is_open_is_offered_there(page, site, water):
    page.goto("/#/submit")
    field(page, "label").fill("patient")
    fit = {"dataset": water, "vials": WATER.description(), "name": "latecomer"}
    id = site.http.post("/v1/calibrations", json=fit).raise_for_status().json()["id"]
    field(page, "calibration").select_option(id)
    expect(field(page, "calibration").locator(":checked")).to_contain_text("latecomer")
    expect(field(page, "label")).to_have_value("patient")
