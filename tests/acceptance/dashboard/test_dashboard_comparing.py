"""Two jobs side by side, and the names of planes and sides for each position of the patient."""

import json

import numpy as np
import pytest
from playwright.sync_api import expect

from polytomo.physics import Energies
from polytomo.result.exports.patient import POSITIONS
from tests.acceptance.dashboard.looking import (
    choose,
    colour_at,
    go_to_slice,
    hover,
    index_of,
    json_file,
    note_writing,
    numbers,
    press,
    roi_rows,
    settle,
    written,
)
from tests.acceptance.dashboard.site import VIAL_MM, write_limb

pytestmark = pytest.mark.browser

IS_WHOLE = """pane => {
    const frame = pane.getBoundingClientRect();
    const fits = (one) => one.scrollWidth <= one.clientWidth + 1 && one.getBoundingClientRect().right <= frame.right;
    return [...pane.querySelectorAll(".corner, .corner > *")].every(fits);
}"""


@pytest.fixture(scope="module")
def namesake(site):
    """A job with the label of the usual one, on a truncated scan at other energies of a patient who lies sideways."""
    scan = write_limb(site.scan.with_name("other.zarr.zip"), Energies(effective_kev=[40, 70, 100]), 52, "LFS")
    return site.finished(label="limb", dataset=site.upload(scan))


def test_it_matches_bins_and_places_across_grids(page, site, job):
    grid = {"shape": [10, 30, 30], "voxel_mm": [1, 0.7, 0.7], "center_mm": [2, -4, 4]}
    other = site.finished(label="zoom", bins=[1], volume=grid)
    page.goto(f"/#/jobs/{job}")
    page.get_by_label("Side by side with").select_option(other)
    expect(page.get_by_text("This job has no such image or bin.")).to_be_visible()
    choose(page, "Bin", value="1")
    go_to_slice(page, "Axial", index_of(VIAL_MM)[0])
    assert colour_at(page, VIAL_MM, pane=1) == pytest.approx(colour_at(page, VIAL_MM), abs=6)
    hover(page, VIAL_MM)
    one, two = (numbers(text)[0] for text in page.locator("output").all_inner_texts())
    assert two == pytest.approx(one, rel=0.05)
    go_to_slice(page, "Axial", 0)
    expect(page.get_by_text("This place is outside the volume.")).to_be_visible()


def test_each_row_names_its_energy_and_job_and_both_jobs_warnings_show(namesake, viewer, site, job):
    rois = {"vial": {"center_mm": VIAL_MM, "radius_mm": 2}}
    theirs = site.http.post(f"/v1/jobs/{namesake}/measure", json={"rois": rois}).json()["rois"]["vial"]["hu"]["mean"]
    names = [f"limb ({id[-8:]})" for id in (job, namesake)]
    viewer.get_by_label("Load ROIs").set_input_files(json_file(json.dumps(rois)))
    choose(viewer, "Side by side with", value=namesake)
    expect(viewer.locator(".corner.upper:not(.right) > :first-child")).to_have_text([f"{name} · fbp" for name in names])
    warning, *_ = site.result(namesake).metrics["warnings"]
    expect(viewer.get_by_text(f"{names[1]}: {warning}")).to_be_visible()

    shown = [(row["Job"], row["Image"]) for row in roi_rows(viewer)]
    assert shown == [(names[0], "Bin 0 · 30 keV"), (names[1], "Bin 0 · 40 keV")]
    expect(viewer.get_by_text("The energies differ")).to_be_visible()
    choose(viewer, "Bin", value="2")
    own, other = roi_rows(viewer)
    assert (own["Image"], other["Image"]) == ("Bin 2 · 70 keV", "Bin 1 · 70 keV")
    assert numbers(other["HU"])[0] == round(theirs[1])
    expect(viewer.get_by_text("The energies differ")).to_be_hidden()


def test_on_a_tablet_the_readouts_are_whole(namesake, viewer):
    choose(viewer, "Side by side with", value=namesake)
    expect(viewer.locator(".pane")).to_have_count(2)
    for (width, height), mode in (((1024, 768), "Grey"), ((1024, 768), "Colour blend"), ((768, 1024), "Grey")):
        viewer.set_viewport_size({"width": width, "height": height})
        press(viewer, mode)
        assert all(pane.evaluate(IS_WHOLE) for pane in viewer.locator(".pane").all())
        assert viewer.evaluate("document.documentElement.scrollWidth") <= width


def test_planes_and_sides_agree_with_dicom_in_all_16_positions(namesake, page):
    note_writing(page)
    page.goto(f"/#/jobs/{namesake}")
    settle(page)
    # Left first and supine: z points to the left, y to the back and x to the feet.
    expect(page.locator(".corner.right > :first-child")).to_have_text(["Sagittal", "Coronal", "Axial"])
    expect(page.get_by_role("group", name="Plane").get_by_role("button")).to_have_text(["Sagittal", "Coronal", "Axial"])
    left_right_top_bottom = [list(written(page, pane))[-5:-1] for pane in range(3)]
    assert ["".join(letters) for letters in left_right_top_bottom] == ["HFAP", "HFLR", "APLR"]

    ask = "subject => import('/dashboard/viewer/orientation.js').then((it) => it.orientationOf({ subject }))"
    assert len(POSITIONS) == 16
    for position, rotation in POSITIONS.items():
        ways = [(np.abs(way).argmax(), int(way.sum())) for way in rotation.T[::-1]]
        assert page.evaluate(ask, {"position": position}) == {
            "sides": [list(("RL", "AP", "FH")[along][::sign]) for along, sign in ways],
            "planes": [("Sagittal", "Coronal", "Axial")[along] for along, _ in ways],
        }
    assert page.evaluate(ask, {})["sides"] == [[f"−{axis}", f"+{axis}"] for axis in "zyx"]


def test_a_job_without_the_overlays_map_says_so(namesake, viewer):
    choose(viewer, "Side by side with", value=namesake)
    expect(viewer.locator(".pane")).to_have_count(2)
    notice = viewer.get_by_text(f"limb ({namesake[-8:]}) has no map of iodine")
    choose(viewer, "Material overlay", value="iodine")
    expect(notice).to_be_in_viewport()
    expect(viewer.locator(".pane").nth(1)).to_contain_text("no iodine map")
    expect(viewer.locator(".pane").first).not_to_contain_text("no iodine map")

    viewer.reload()
    expect(notice).to_be_visible()
    choose(viewer, "Material overlay", value="")
    expect(notice).to_be_hidden()
