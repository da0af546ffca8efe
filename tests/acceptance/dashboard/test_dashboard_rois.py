"""ROIs in the viewer: their shapes, their figures and their files."""

import json
import subprocess
import sys

import numpy as np
import pytest
from playwright.sync_api import expect

from polytomo.physics import Energies
from tests.acceptance.dashboard.looking import (
    choose,
    click,
    double_click,
    drag,
    enter,
    go_to_slice,
    index_of,
    json_file,
    note_writing,
    numbers,
    picture,
    pixel_of,
    press,
    roi_rows,
    settle,
    written,
)
from tests.acceptance.dashboard.site import GRID, IODINE, MARKUP, VIAL_MM, WATER_MM

pytestmark = pytest.mark.browser

VIAL = {"center_mm": VIAL_MM, "size_mm": [3, 2.5, 2.5]}
IN_VIAL = np.ix_(*[np.abs(GRID.coordinates(axis) - VIAL_MM[axis]) <= VIAL["size_mm"][axis] / 2 for axis in range(3)])


def load(page, rois, encoding="utf-8"):
    text = rois if isinstance(rois, str) else json.dumps(rois, ensure_ascii=False)
    page.get_by_label("Load ROIs").set_input_files(json_file(text, encoding=encoding))


def saved(page, button="Save ROIs"):
    with page.expect_download() as download:
        click(page, button)
    return download.value.path()


def test_drawn_shapes_are_saved_as_a_file_that_measure_reads_alike(viewer, site, job):
    go_to_slice(viewer, "Axial", index_of(VIAL_MM)[0])
    press(viewer, "ROI")
    for shape, reach in (("Ball", (0, 0, 2.2)), ("Cylinder", (0, 0, 2.2)), ("Box", (0, 1.2, 2.2))):
        press(viewer, shape)
        drag(viewer, VIAL_MM, np.add(VIAL_MM, reach))
    viewer.get_by_label("Height of ROI 2").fill("3")
    viewer.get_by_label("Name of ROI 1").fill(MARKUP)
    viewer.keyboard.press("Tab")
    file = saved(viewer)

    ball, cylinder, box = json.loads(file.read_text()).values()
    assert ball == {"center_mm": list(VIAL_MM), "radius_mm": pytest.approx(2.2, abs=0.1)}
    assert cylinder == ball | {"height_mm": 3}
    assert box == {"center_mm": list(VIAL_MM), "size_mm": pytest.approx([2.4, 2.4, 4.4], abs=0.2)}
    command = [sys.executable, "-m", "polytomo_cli", "measure", site.folder(job), "--rois", file]
    measured = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["rois"]
    assert list(measured) == [MARKUP, "ROI 2", "ROI 3"]
    for roi, values, amounts in zip(measured.values(), roi_rows(viewer), roi_rows(viewer, 1), strict=True):
        iodine = roi["materials"]["iodine"]
        assert (numbers(values["HU"])[0], int(values["Voxels"])) == (round(roi["hu"]["mean"][0]), roi["voxels"])
        figures = [iodine[key] for key in ("estimate", "standard_error", "mean", "std")]
        assert numbers(amounts["Iodine (mg/mL)"]) == pytest.approx(figures, rel=0.06, abs=0.001)
        assert numbers(amounts["Iodine (mg/mL)"])[::2] == pytest.approx([IODINE, IODINE], abs=1)


def test_a_file_is_loaded_drawn_and_saved_unchanged_and_a_bad_one_loses_nothing(viewer):
    rod = {"center_mm": [-0.5, 8, 0], "radius_mm": 2, "height_mm": 12, "axis": "x"}
    rois = {"Röhrchen": VIAL, "__proto__": rod, "outside": {"center_mm": [0, 500, 0], "radius_mm": 1}}
    load(viewer, rois, "utf-8-sig")
    assert "holds no voxel" in roi_rows(viewer)[2]["Voxels"]
    for text, cause in (
        ('{"a": {"center_mm": [0, 0, 0], "radius_mm": 1,}}', "cannot be read as JSON"),
        ({"a": {"center_mm": [0, 0, 0], "radius_mm": 1, "heigth_mm": 4}}, "has the key heigth_mm"),
        ({"a": {"center_mm": [0, 0], "radius_mm": 1}}, "needs center_mm as three numbers"),
        ({"a": {"center_mm": [0, 0, 0], "radius_mm": "1,5"}}, "needs radius_mm as a number above 0"),
    ):
        load(viewer, text)
        expect(viewer.get_by_role("alert").first).to_contain_text(cause)
    load(viewer, {"Röhrchen": VIAL, "outside": VIAL})
    expect(viewer.get_by_label("Name of outside (2)")).to_be_visible()
    viewer.reload()
    assert json.loads(saved(viewer).read_text()) == json.loads(json.dumps(rois | {"outside (2)": VIAL}))

    go_to_slice(viewer, "Axial", index_of(rod["center_mm"])[0])
    shown = picture(viewer)
    for point, outlined in (((0, 8, 6), True), ((0, 10, 5), True), ((0, 8, 2), False)):
        x, y = map(round, pixel_of(viewer, point))
        around = shown[y - 2 : y + 3, x - 2 : x + 3]
        assert ((around[..., 1] - around[..., 0]).max() > 40) == outlined


def test_an_roi_reads_the_image_on_show(viewer, site, job):
    result = site.result(job)
    mono = result.image("materials/mono").volume[1][IN_VIAL].mean()
    load(viewer, {"vial": VIAL})
    in_bin = numbers(roi_rows(viewer)[0]["HU"])[0]
    images = ["Energy bins", "Full spectrum", "Material maps", "Monoenergetic", "Material residual"]
    expect(viewer.get_by_label("Image", exact=True).locator("option")).to_have_text(images)
    choose(viewer, "Image", label="Monoenergetic")
    choose(viewer, "Energy", label="90 keV")
    (row,) = roi_rows(viewer)
    assert row["Image"] == "90 keV"
    at_90_kev = Energies(effective_kev=[90])
    (water,), (iodine,) = at_90_kev.attenuation("water"), at_90_kev.mass_attenuation("iodine")
    assert numbers(row["HU"])[0] == pytest.approx(1000 * (mono / water - 1), abs=0.6)
    assert numbers(row["HU"])[0] == pytest.approx(1000 * IODINE * iodine / water, rel=0.05) != in_bin

    choose(viewer, "Image", label="Full spectrum")
    (row,) = roi_rows(viewer)
    means = [one[IN_VIAL].mean() for one in result.volume]
    assert row["Image"] == "Sum of 3 bins · 30–70 keV"
    assert "vial" in saved(viewer, "Save figures as CSV").read_text().splitlines()[1]
    assert min(means) < numbers(row["Mean ± SD (1/mm)"])[0] < max(means)


def test_the_zoomed_view_follows_show_and_the_keys_pan(viewer):
    def place_at_the_middle(pane):
        viewer.locator("canvas").nth(pane).hover()
        settle(viewer)
        return numbers(viewer.locator("output > span").inner_text())

    load(viewer, {"water": {"center_mm": WATER_MM, "radius_mm": 1}})
    for _ in range(5):
        click(viewer, "Zoom in")
    press(viewer, "Show water")
    assert [place_at_the_middle(pane) for pane in range(3)] == [list(WATER_MM)] * 3
    for key in "aaawww":
        viewer.locator("canvas").first.press(key)
    z, y, x = place_at_the_middle(0)
    assert z == WATER_MM[0] and y < WATER_MM[1] - 0.9 and x < WATER_MM[2] - 0.9


def test_a_label_is_whole_at_the_panes_edge_and_on_a_map_is_the_estimate(page, site, job):
    rois = {"left": {"center_mm": [0.5, 0, -15], "radius_mm": 1}, "low": {"center_mm": [0.5, 16.5, 0], "radius_mm": 1}}
    figures = site.http.post(f"/v1/jobs/{job}/measure", json={"rois": rois}).json()["rois"]
    note_writing(page)
    page.set_viewport_size({"width": 1024, "height": 768})
    page.goto(f"/#/jobs/{job}")
    load(page, rois)
    press(page, "Show left")
    choose(page, "Image", label="Material maps")
    roi_rows(page)
    roi_rows(page, 1)
    settle(page)
    box = page.locator("canvas").first.bounding_box()
    labels = {text: place for text, place in written(page).items() if "±" in text}
    for (text, (left, y, right)), roi in zip(labels.items(), figures.values(), strict=True):
        water = roi["materials"]["water"]
        assert text.endswith("mg/mL (SE)")
        assert numbers(text)[0] == pytest.approx(water["estimate"], abs=0.06 * water["standard_error"] + 0.001)
        assert numbers(text)[1] == pytest.approx(water["standard_error"], rel=0.06, abs=0.001)
        assert 0 <= left < right <= box["width"] and 6 <= y <= box["height"] - 6


def test_a_double_click_adds_one_roi_and_removes_one(viewer):
    load(viewer, {"first": VIAL, "second": VIAL, "third": VIAL})
    roi_rows(viewer)
    names = viewer.locator("[data-key=concentrations] tbody td:first-child")
    remove = viewer.get_by_role("button", name="Remove first")
    remove.scroll_into_view_if_needed()
    box = remove.bounding_box()
    double_click(viewer, box["x"] + 10, box["y"] + 10)
    expect(names).to_have_text(["second", "third"])

    press(viewer, "ROI")
    canvas = viewer.locator("canvas").first
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    x, y = pixel_of(viewer, (0, 0.25, 0))  # between two voxels, so the second click falls into the other
    double_click(viewer, box["x"] + x - 1, box["y"] + y, slip=2)
    expect(names).to_have_text(["second", "third", "ROI 3"])


def test_a_size_or_a_window_with_a_comma_is_refused(viewer):
    load(viewer, {"ball": {"center_mm": VIAL_MM, "radius_mm": 2}})
    press(viewer, "Bone")
    for label, kept in (("Radius of ball", "2"), ("Level (HU)", "800")):
        enter(viewer, label, "2,5")
        expect(viewer.get_by_role("dialog")).to_contain_text("written without a comma")
        click(viewer, "Close")
        expect(viewer.get_by_label(label)).to_have_value(kept)
        enter(viewer, label, "2.5")
        expect(viewer.get_by_label(label)).to_have_value("2.5")
    assert json.loads(saved(viewer).read_text())["ball"]["radius_mm"] == 2.5


def test_a_jobs_own_rois_are_outlined_and_measured(page, site):
    vial = {"center_mm": [6.5, *VIAL_MM[1:]], "radius_mm": 1}
    id = site.finished(rois={"vial": vial}, bins=[1])
    note_writing(page)
    page.goto(f"/#/jobs/{id}")
    (row,) = roi_rows(page)
    stated = site.result(id).metrics["rois"]["vial"]
    assert numbers(row["Mean ± SD (1/mm)"])[0] == pytest.approx(stated["mean"][0], rel=1e-3)
    settle(page)
    assert {"vial", f"{row['HU']} HU (SD)"} <= set(written(page))


def test_on_a_tablet_every_figure_and_size_is_whole(viewer, site):
    other = site.finished(
        label="a second job, with a long label", materials=["water", "bone", "iodine"], slices=[19, 24]
    )
    load(viewer, {"vial": VIAL | {"size_mm": [3.125, 2.5625, 2.0625]}})
    choose(viewer, "Side by side with", value=other)
    expect(viewer.locator(".pane")).to_have_count(2)
    roi_rows(viewer, 1)
    for width, height in ((768, 1024), (1024, 768), (1280, 800)):
        viewer.set_viewport_size({"width": width, "height": height})
        hidden = viewer.locator(".rois .scroll, .rois .sizes input").evaluate_all(
            "all => all.map((one) => one.scrollWidth - one.clientWidth)"
        )
        assert len(hidden) == 5 and max(hidden) <= 1, width
