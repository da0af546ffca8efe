"""The Submit form: uploads, earlier scans, values, and taking a job's options again."""

from typing import get_args

import numpy as np
import pytest
from playwright.sync_api import expect

from polytomo.options import CorrectionName, JobOptions
from polytomo.scan import write_scan
from tests.acceptance.dashboard.looking import click, field, go_to, numbers, settle, sign_in, submitted, unfold
from tests.acceptance.dashboard.site import ENDLESS, MARKUP, USERS, VIAL_MM

pytestmark = pytest.mark.browser

VIAL = {"center_mm": VIAL_MM, "radius_mm": 2}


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
        "deliver",
        "rois",
        "basis",
        "geometry",
        "earlier",
    }
    boxes = page.locator("[type=checkbox]").evaluate_all("all => all.map((one) => one.value)")
    assert boxes == ["console"]
    corrections = page.locator("[name^=corrections]").evaluate_all("all => all.map((one) => one.name.split('.')[1])")
    assert set(corrections) == set(get_args(CorrectionName))
    expect(page.get_by_label("ROIs", exact=True)).to_be_attached()
    expect(page.get_by_label("Material basis", exact=True)).to_be_attached()


def test_an_upload_never_passes_to_the_next_user_of_the_tab(visitor, site):
    def named(user):
        headers = {"Authorization": f"Bearer {USERS[user]}"}
        return site.http.get("/v1/datasets", params={"search": "private"}, headers=headers).json()["items"]

    senders = []
    visitor.on("request", lambda one: "/v1/uploads" in one.url and senders.append(one.headers.get("authorization")))
    visitor.clock.install()
    visitor.route("**/v1/uploads", lambda route: route.abort())
    visitor.goto("/#/submit")
    sign_in(visitor)
    file = {"name": "private.zip", "mimeType": "application/zip", "buffer": site.scan.read_bytes()}
    visitor.locator(".drop input").set_input_files(file)
    expect(visitor.get_by_text("The upload will go on by itself.")).to_be_visible()
    click(visitor, "Sign out")
    sign_in(visitor, USERS["newcomer"])
    visitor.unroute_all()
    visitor.clock.run_for(10_000)  # several more attempts
    expect(visitor.get_by_text("Drop a zipped scan here")).to_be_visible()
    expect(visitor.locator("nav [data-progress]")).to_have_count(0)

    click(visitor, "Sign out")
    sign_in(visitor)
    expect(visitor.get_by_text("private.zip is ready")).to_be_visible()
    assert set(senders) == {f"Bearer {USERS['ada']}"}
    assert (len(named("ada")), named("newcomer")) == (1, [])


def test_what_belongs_to_a_scan_is_not_carried_over_to_another(page, site):
    own = {"label": "Smith", "views": [*range(50)], "slices": [2, 9], "rois": {"vial": VIAL}}
    first = site.cancel(site.submit(**ENDLESS, **own, bins=[0, 2]))
    other = site.upload(site.scan, "second subject.zip")

    def use(scan):
        click(page, "Choose another")
        page.get_by_label("Find a scan").fill(scan)
        expect(page.locator(".earlier .id")).to_have_text([scan[-8:]])
        page.get_by_role("button", name="Use").click()

    page.goto(f"/#/submit?from={first['id']}")
    field(page, "label").fill("Smith, again")
    use(other)
    expect(page.get_by_text("without its label, views, slices and ROIs")).to_be_visible()
    expect(field(page, "label")).to_have_value("")
    use(first["dataset"])
    expect(field(page, "views")).to_have_value("0:50")
    expect(page.get_by_role("button", name="Remove ROIs")).to_be_visible()
    page.reload()
    use(other)
    second = site.cancel(submitted(page, site)["id"])
    assert second["dataset"] == other
    assert second["options"] == first["options"] | {
        "label": "second subject",
        "views": None,
        "slices": None,
        "rois": {},
    }


def test_a_number_that_reads_two_ways_is_refused(page, site, job):
    page.goto(f"/#/submit?from={job}")
    for title in ("Slices, views and bins", "Reconstruction grid"):
        unfold(page, title)
    for name, text, words in (
        ("mono_kev", "62,5", "“62,5” could be one number or two. Write 62.5 for one, and “62, 5” for two."),
        ("mono_kev", "40; 62,5", "“62,5” could be one number or two."),
        ("volume.voxel_mm", "1,5 2", "“1,5” could be one number or two."),
        ("volume.center_mm", "0,5, -2", "“0,5” could be one number or two."),
        ("views", "0:20, 1,027", "Write 1027 for one"),
        ("views", "0:1 000", "Write 1000 for one"),
        ("view_step", "1.000", "written without a point."),
        ("hold_out", "0,1", "written without a comma."),
    ):
        before = field(page, name).input_value()
        field(page, name).fill(text)
        click(page, "Reconstruct")
        expect(page.get_by_role("alert")).to_contain_text(words)
        expect(field(page, name)).to_be_focused()
        field(page, name).fill(before)
    plain = {
        "mono_kev": "40,62.5, 70",
        "bins": "0,1,2",
        "views": "0:50:2, 59",
        "volume.shape": "1,100,100",
        "volume.voxel_mm": "1,0.5,0.5",
    }
    for name, text in plain.items():
        field(page, name).fill(text)
    options = submitted(page, site)["options"]
    assert (options["mono_kev"], options["bins"]) == ([40, 62.5, 70], [0, 1, 2])
    assert options["views"] == [*range(0, 50, 2), 59]
    assert (options["volume"]["shape"], options["volume"]["voxel_mm"]) == ([1, 100, 100], [1, 0.5, 0.5])


def test_a_lost_answer_and_a_reload_make_one_job(page, site, job):
    def lose_the_answer(route):
        assert route.fetch().status == 202
        route.abort()

    def made():
        return [one["id"] for one in site.http.get("/v1/jobs", params={"label": "only once"}).json()["items"]]

    def fill():
        page.goto(f"/#/submit?from={job}")
        field(page, "label").fill("only once")
        unfold(page, "Slices, views and bins")
        field(page, "slices").fill("0")

    fill()
    page.route("**/v1/jobs", lose_the_answer, times=1)
    click(page, "Reconstruct")
    expect(page.get_by_text("the job will not be made twice")).to_be_visible()
    page.reload()
    assert [submitted(page, site)["id"]] == made()
    fill()
    submitted(page, site)
    assert len(made()) == 2  # The same form, sent again on purpose, is a new job.


def test_submit_again_sets_a_half_typed_form_aside(page, site):
    earlier = site.cancel(site.submit(label="earlier", **ENDLESS))["id"]

    def submit_again():
        page.goto(f"/#/jobs/{earlier}")
        page.get_by_role("link", name="Submit again").click()
        expect(field(page, "label")).to_have_value("earlier")

    page.goto("/#/submit")
    field(page, "label").fill("half typed")
    field(page, "materials").fill("water, bo")
    submit_again()
    page.reload()
    click(page, "Bring it back now")
    expect(field(page, "materials")).to_have_value("water, bo")
    submit_again()
    submit_again()
    site.cancel(submitted(page, site)["id"])
    go_to(page, "Submit")
    expect(field(page, "label")).to_have_value("half typed")
    expect(page.get_by_text("set aside")).to_have_count(0)


def test_a_refusal_is_in_view_at_its_field(page, job):
    page.set_viewport_size({"width": 1280, "height": 800})
    page.goto(f"/#/submit?from={job}")
    for title in ("Parameters of fbp", "Corrections", "Slices, views and bins", "Reconstruction grid"):
        unfold(page, title)
    for name, text, words in (
        ("materials", "water, unobtainium", "unobtainium"),
        ("materials", "water, bone, iodine, gold", "cannot tell 4 materials apart"),
        ("bins", "0, 7", "the scan has bins 0 to 2"),
        ("views", "0:61", "the scan has views 0 to 59"),
        ("volume.center_mm", "0, 900, 0", "outside the field of view"),
        ("segments", "4000", "too many segments"),
        ("slices", "30:50", "go past the volume"),
    ):
        before = field(page, name).input_value()
        field(page, name).fill(text)
        if name == "slices":
            unfold(page, "Slices, views and bins")  # which folds it
        click(page, "Reconstruct")
        expect(page.get_by_role("alert")).to_contain_text(words)
        expect(page.get_by_role("alert")).to_be_in_viewport(ratio=0.99)
        expect(field(page, name)).to_have_attribute("aria-invalid", "true")
        expect(field(page, name)).to_be_focused()
        field(page, name).fill(before)
    page.route("**/v1/jobs", lambda route: route.fulfill(status=429, json={"detail": "The queue is at its limit."}))
    click(page, "Reconstruct")
    expect(page.get_by_text("The queue is at its limit.")).to_be_in_viewport(ratio=0.99)
    expect(page.locator("[aria-invalid]")).to_have_count(0)
