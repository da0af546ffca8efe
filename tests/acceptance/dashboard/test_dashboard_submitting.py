"""The Submit form: uploads, earlier scans, values, and taking a job's options again."""

from typing import get_args

import numpy as np
import pytest
from playwright.sync_api import expect

from polytomo.options import CorrectionName, JobOptions
from polytomo.scan import write_scan
from tests.acceptance.dashboard.looking import click, go_to, numbers, settle, sign_in
from tests.acceptance.dashboard.site import ENDLESS, MARKUP, USERS

pytestmark = pytest.mark.browser


def field(page, name):
    return page.locator(f"[name='{name}']")


def unfold(page, title):
    page.locator("summary", has_text=title).click()


def submitted(page, site):
    click(page, "Reconstruct")
    page.wait_for_url("**/#/jobs/*")
    return site.job(page.url.split("/")[-1])


class Parts:
    """Notes the offset of each part that an upload sends. While `cut`, only an upload's first part gets through."""

    def __init__(self, context):
        self.offsets, self.cut = [], True
        context.route("**/v1/uploads/*", self._pass)

    def _pass(self, route):
        offset = route.request.headers.get("upload-offset")
        if self.cut and offset not in (None, "0"):
            return route.abort()
        self.offsets += [int(offset)] if offset else []
        return route.continue_()


def test_from_an_upload_to_a_slice(page, site):
    page.goto("/")
    page.get_by_role("link", name="New job").click()
    junk = "() => { const held = new DataTransfer(); held.items.add(new File(['text'], 'junk.zip')); return held }"
    page.get_by_text("Drop a zipped scan here").dispatch_event("drop", {"dataTransfer": page.evaluate_handle(junk)})
    expect(page.get_by_role("alert")).to_contain_text("zip")
    expect(page.get_by_role("button", name="Reconstruct")).to_be_disabled()

    page.locator(".drop input").set_input_files(site.scan)
    expect(page.get_by_text("limb.zarr.zip is ready: 3 bins, 60 views")).to_be_visible()
    expect(page.locator("form [name]:visible")).to_have_count(5)
    field(page, "method").select_option("sirt")
    unfold(page, "Parameters of sirt")
    field(page, "iterations").fill("2")
    unfold(page, "Computing")
    field(page, "segments").fill("2")
    field(page, "materials").fill("water, unobtainium")
    click(page, "Reconstruct")
    expect(page.get_by_role("alert")).to_contain_text("unobtainium")
    field(page, "materials").fill("")
    field(page, "label").fill(MARKUP)
    page.keyboard.press("Enter")

    page.get_by_role("heading", name="Metrics by bin").wait_for()
    settle(page)
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    assert site.job(page.url.split("/")[-1])["options"]["params"]["iterations"] == 2
    expect(page.locator(".piece")).to_have_text(["segment-0", "seam-0-1", "segment-1"])
    assert abs(numbers(page.locator("output b").inner_text())[0]) < 150  # water
    go_to(page, "Jobs")
    expect(page.get_by_role("link", name=MARKUP)).to_be_visible()


def test_the_form_and_its_upload_outlast_other_pages_and_signing_in_again(visitor, site):
    parts = Parts(visitor.context)
    visitor.goto("/#/submit")
    sign_in(visitor)
    field(visitor, "materials").fill("water, bone")
    visitor.locator(".drop input").set_input_files(site.scan)
    expect(visitor.get_by_text("The upload will go on by itself.")).to_be_visible()
    go_to(visitor, "Pool")
    click(visitor, "Sign out")
    sign_in(visitor)
    parts.cut = False
    expect(visitor.locator("nav [data-progress]")).to_have_count(0)
    go_to(visitor, "Submit")
    expect(visitor.get_by_text("limb.zarr.zip is ready")).to_be_visible()
    expect(field(visitor, "materials")).to_have_value("water, bone")
    assert len(parts.offsets) > 1 and parts.offsets == sorted(set(parts.offsets))

    visitor.reload()
    expect(visitor.get_by_text("limb.zarr.zip is ready")).to_be_visible()
    expect(field(visitor, "materials")).to_have_value("water, bone")
    click(visitor, "Sign out")
    sign_in(visitor, USERS["newcomer"])
    expect(field(visitor, "materials")).to_have_value("")


def test_an_upload_that_a_closed_tab_left_goes_on_from_there(page, site):
    parts = Parts(page.context)
    page.goto("/#/submit")
    page.locator(".drop input").set_input_files(site.scan)
    expect(page.get_by_text("The upload will go on by itself.")).to_be_visible()
    tab = page.context.new_page()
    page.close()
    parts.cut = False
    tab.goto("/#/submit")
    sign_in(tab)
    tab.locator(".drop input").set_input_files(site.scan)
    expect(tab.get_by_text("limb.zarr.zip is ready")).to_be_visible()
    assert parts.offsets.count(0) == 1


def test_earlier_scans_have_names_search_paging_and_delete(visitor, site, tmp_path):
    speck = tmp_path / "speck.zarr.zip"
    geometry = {"beam": "parallel", "detector": {"shape": "flat", "pixel_mm": [1, 1]}}
    write_scan(
        speck, np.zeros((1, 4, 1, 8), "f4"), geometry=geometry, signal="line_integrals", angles_deg=[0, 45, 90, 135]
    )
    oldest, *_ = [
        site.upload(speck, name, "collector") for name in (f"Knee {MARKUP}", *(f"wrist {n}" for n in range(5)))
    ]
    visitor.goto("/#/submit")
    sign_in(visitor, USERS["collector"])
    names = visitor.locator(".earlier .name")
    expect(names).to_have_text([f"wrist {n}" for n in (4, 3, 2, 1, 0)])
    click(visitor, "Older")
    expect(names).to_have_text([f"Knee {MARKUP}"])
    for search, found in (("WRIST 3", "wrist 3"), (oldest[-8:], f"Knee {MARKUP}"), ("st 1", "wrist 1")):
        visitor.get_by_label("Find a scan").fill(search)
        expect(names).to_have_text([found])
    click(visitor, "Delete wrist 1")
    click(visitor, "Delete scan")
    expect(visitor.get_by_text("No scan matches.")).to_be_visible()
    visitor.get_by_label("Find a scan").fill("")
    click(visitor, f"Use Knee {MARKUP}")
    expect(visitor.get_by_text(f"Knee {MARKUP} is ready: 1 bin, 4 views")).to_be_visible()


def test_bad_values_are_refused_in_plain_words(page, site, job):
    page.goto(f"/#/submit?from={job}")
    unfold(page, "Parameters of fbp")
    unfold(page, "Slices, views and bins")
    for name, text, words in (
        ("cutoff", "0,5", "Cutoff must be a number from 0.01 to 1, written without a comma."),
        ("mono_kev", "50, 900", "Monoenergetic images (keV): “900” is not a number from 1 to 800."),
        ("view_step", "1.5", "View step must be a whole number from 1 to 1000000."),
        ("slices", "44:40", "Slices must be the first slice and one past the last, such as 40:44."),
        ("materials", "", "Name the materials: monoenergetic images are made from their maps."),
        ("label", "a\tb", "Label must hold no tabs, line breaks or other control characters."),
    ):
        before = field(page, name).input_value()
        field(page, name).fill(text)
        click(page, "Reconstruct")
        expect(page.get_by_role("alert")).to_have_text(words)
        field(page, name).fill(before)
    site.finished(label="latest")  # other tests' jobs may have pushed the first one off the first page
    page.goto("/#/jobs?state=nonsense")
    expect(page.get_by_role("link", name="latest", exact=True)).to_be_visible()


def test_a_running_jobs_options_are_shown_and_can_be_submitted_again_unchanged(page, site):
    options = ENDLESS | {
        "label": "protocol",
        "params": {"iterations": 100_000, "nonnegative": True},
        "corrections": ["rings", {"name": "axis", "offset_mm": 0.123456789}],
        "views": [*range(20), *range(21, 60)],
        "bins": [0, 2],
        "slices": [2, 9],
        "volume": {"shape": [10, 30, 30], "voxel_mm": [1, 0.7, 0.7], "center_mm": [2, -4, 4]},
        "rois": {"vial": {"center_mm": [2, -7, 6], "radius_mm": 2}},
        "materials": ["water", "bone"],
        "mono_kev": [62.5],
        "backend": "cpu",
        "deliver": ["console"],
        "priority": 3,
    }
    first = site.submit(**options)
    page.goto(f"/#/jobs/{first}")
    for shown in ("iterations 100000, nonnegative true", "rings, axis (offset mm 0.1235)", "0:20, 21:60", "62.5"):
        expect(page.locator("[data-key=Options]")).to_contain_text(shown)
    page.get_by_role("link", name="Submit again").click()
    expect(field(page, "views")).to_have_value("0:20, 21:60")
    second = submitted(page, site)
    first = site.cancel(first)
    site.cancel(second["id"])
    assert second["id"] != first["id"]
    assert all(second[key] == first[key] for key in ("options", "dataset", "priority"))


def test_a_finished_job_submitted_again_gives_the_same_volume(page, site, job):
    page.goto(f"/#/jobs/{job}")
    page.get_by_role("link", name="Submit again").click()
    field(page, "label").fill("once more")
    again = submitted(page, site)
    settle(page)
    assert again["options"]["earlier"] == site.result(job).attributes["provenance"]
    page.get_by_role("heading", name="Metrics by bin").wait_for()
    assert np.array_equal(site.result(again["id"]).volume, site.result(job).volume)


def test_a_method_of_another_package_runs_from_the_form(page, site, job):
    page.goto(f"/#/submit?from={job}")
    field(page, "method").select_option("plain")
    expect(page.get_by_text("Fills the volume with <b>one value")).to_be_visible()
    field(page, "materials").fill("")
    field(page, "mono_kev").fill("")
    click(page, "Reconstruct")
    expect(page.get_by_role("alert")).to_have_text("Value must be given.")
    field(page, "value").fill("0.25")
    field(page, "factors").fill("2, 3")
    assert submitted(page, site)["options"]["params"] == {"value": 0.25, "factors": [2, 3]}
    expect(page.locator("output b")).to_contain_text("1.500 /mm", timeout=100_000)


def test_the_form_offers_every_option(page):
    page.goto("/#/submit")
    field(page, "method").wait_for()
    names = page.locator("form [name]").evaluate_all("all => all.map((one) => one.name.split('.')[0])")
    assert set(JobOptions.model_fields) - set(names) == {
        "params",
        "corrections",
        "deliver",
        "rois",
        "basis",
        "geometry",
        "earlier",
    }
    boxes = page.locator("[type=checkbox]").evaluate_all("all => all.map((one) => one.value)")
    assert set(boxes) == {*get_args(CorrectionName), "console"}
    expect(page.get_by_label("ROIs", exact=True)).to_be_attached()
    expect(page.get_by_label("Material basis", exact=True)).to_be_attached()
