import base64
import io
import json
import re

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from polytomo.geometry import Grid
from polytomo.result.exports.patient import POSITIONS
from tests.acceptance.dashboard.site import ENERGIES, IODINE, VIAL_MM, settle

pytestmark = pytest.mark.browser

GRID = Grid((38, 70, 74), (1, 0.5, 0.5))
WATER = ENERGIES.attenuation("water")
BONE_MM = (-3.5, 4.25, -5.25)


@pytest.fixture(scope="module")
def job(site):
    return site.finished(label="limb", materials=["water", "bone", "iodine"], mono_kev=[50])


@pytest.fixture
def viewer(page, job):
    page.goto(f"/#/jobs/{job}")
    settle(page)
    return page


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()
    settle(page)


def picture(page, pane=0):
    address = page.locator("canvas").nth(pane).evaluate("canvas => canvas.toDataURL()")
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))), float)


def pixel_of(page, point, axis=0):
    """Where a point lies in the first pane: the volume fills 96% of it, with y down in axial slices and z up."""
    box = page.locator("canvas").first.bounding_box()
    rows, columns = (other for other in range(3) if other != axis)
    extent = np.multiply(GRID.shape, GRID.voxel_mm)
    scale = 0.96 * min(box["width"] / extent[columns], box["height"] / extent[rows])
    return box["width"] / 2 + scale * point[columns], box["height"] / 2 + scale * point[rows] * (-1 if axis else 1)


def index_of(point):
    return tuple(int(np.abs(GRID.coordinates(axis) - mm).argmin()) for axis, mm in enumerate(point))


def go_to_slice(page, name, index):
    page.get_by_role("slider", name=f"{name} slice").first.fill(str(index))
    settle(page)


def numbers(text):
    return [float(one) for one in re.findall(r"-?\d[\d.]*(?:e-\d+)?", text.replace("−", "-"))]


def test_every_plane_shows_the_result_in_its_place_and_window(viewer, site, job):
    hu = 1000 * (site.volume(job)[1] / WATER[1] - 1)
    viewer.get_by_label("Bin", exact=True).select_option("1")
    press(viewer, "Bone")
    press(viewer, "Pan")
    for axis, name in enumerate(("Axial", "Coronal", "Sagittal")):
        press(viewer, name)
        for point in (VIAL_MM, BONE_MM):
            go_to_slice(viewer, name, index_of(point)[axis])
            x, y = pixel_of(viewer, point, axis)
            assert hu[index_of(point)] > 1000
            assert picture(viewer)[int(y), int(x), 0] == pytest.approx(255 * (hu[index_of(point)] + 700) / 3000, abs=2)
            viewer.locator("canvas").first.hover(position={"x": x, "y": y})
            settle(viewer)
            shown, _, *place = numbers(viewer.locator("output").inner_text())
            assert (shown, place) == (round(hu[index_of(point)]), list(point))


def test_it_works_by_keyboard(viewer, site, job):
    viewer.locator("canvas").first.focus()
    for key in (
        "PageDown",
        "ArrowUp",
        "ArrowRight",
        "ArrowRight",
        "ArrowRight",
        "Shift+ArrowLeft",
        "Shift+ArrowUp",
        "r",
    ):
        viewer.keyboard.press(key)
    settle(viewer)
    expect(viewer.get_by_text("slice 10 of 0–37")).to_be_visible()
    assert numbers(viewer.locator("output").inner_text())[1] == pytest.approx(site.volume(job)[2, 10, 34, 36], rel=1e-3)
    expect(viewer.get_by_label("Name of ROI 1")).to_be_visible()


def test_a_drawn_roi_reads_as_measure_does_and_the_overlay_lies_on_the_vial(viewer, site, job):
    go_to_slice(viewer, "Axial", index_of(VIAL_MM)[0])
    viewer.get_by_label("Material overlay").select_option("iodine")
    press(viewer, "ROI")
    for point, tinted in ((VIAL_MM, True), (BONE_MM, False)):
        x, y = pixel_of(viewer, point)
        red, _, blue, _ = picture(viewer)[int(y), int(x)]
        assert (red - blue > 100) == tinted
    box, (x, y) = viewer.locator("canvas").first.bounding_box(), pixel_of(viewer, VIAL_MM)
    viewer.mouse.move(box["x"] + x, box["y"] + y)
    viewer.mouse.down()
    viewer.mouse.move(box["x"] + x + 30, box["y"] + y)
    viewer.mouse.up()
    viewer.get_by_label("Name of ROI 1").fill("<i>vial")
    viewer.keyboard.press("Tab")
    cells = viewer.locator("[data-key=ROIs] td")
    expect(cells.nth(8)).to_contain_text("±")
    rois = json.loads(viewer.locator("pre").text_content())
    assert rois["<i>vial"]["center_mm"] == list(VIAL_MM)
    measured = site.http.post(f"/v1/jobs/{job}/measure", json={"rois": rois}).json()["rois"]["<i>vial"]
    assert numbers(cells.nth(4).inner_text())[0] == round(measured["hu"]["mean"][0])
    assert numbers(cells.nth(8).inner_text())[0] == pytest.approx(IODINE, abs=1)


def test_a_blend_keeps_water_grey_and_colours_the_k_edge(viewer):
    go_to_slice(viewer, "Axial", index_of(VIAL_MM)[0])
    press(viewer, "Bone")
    press(viewer, "Colour blend")
    water, vial = (picture(viewer)[int(y), int(x), :3] for x, y in (pixel_of(viewer, p) for p in ((0, 8, 8), VIAL_MM)))
    assert np.ptp(water) < 4
    assert vial[1] - 50 > max(vial[0], vial[2])  # 40 keV is green, and just above iodine's edge


def test_side_by_side_matches_bins_and_places_across_grids(page, site, job):
    grid = {"shape": [10, 30, 30], "voxel_mm": [1, 0.7, 0.7], "center_mm": [2, -4, 4]}
    other = site.finished(label="zoom", bins=[1], volume=grid)
    page.goto(f"/#/jobs/{job}")
    page.get_by_label("Side by side with").select_option(other)
    expect(page.get_by_text("This job has no such image or bin.")).to_be_visible()
    page.get_by_label("Bin", exact=True).select_option("1")
    go_to_slice(page, "Axial", index_of(VIAL_MM)[0])
    x, y = pixel_of(page, VIAL_MM)
    assert picture(page, 1)[int(y), int(x), 0] == pytest.approx(picture(page, 0)[int(y), int(x), 0], abs=6)
    page.locator("canvas").first.hover(position={"x": x, "y": y})
    settle(page)
    one, two = (numbers(text)[0] for text in page.locator("output").all_inner_texts())
    assert two == pytest.approx(one, rel=0.05)
    go_to_slice(page, "Axial", 0)
    expect(page.get_by_text("This place is outside the volume.")).to_be_visible()


def test_it_reads_only_the_chunks_that_it_shows(page, site):
    large = site.finished(bins=[0], volume={"shape": [1, 2172, 2172], "voxel_mm": [1, 0.016, 0.016]}, view_step=4)
    ranges = []
    page.on("request", lambda one: "/result/0/c/" in one.url and ranges.append(one.headers["range"]))
    page.goto(f"/#/jobs/{large}")
    settle(page)
    expect(page.get_by_text("reduced to 0.032 mm")).to_be_visible()
    page.locator("canvas").dispatch_event("wheel", {"deltaY": -700, "ctrlKey": True, "clientX": 480, "clientY": 450})
    settle(page)
    expect(page.get_by_text("reduced to")).to_be_hidden()
    spans = [[int(end) for end in one.removeprefix("bytes=").split("-")] for one in ranges if "=-" not in one]
    assert 0 < sum(last - first for first, last in spans) < 0.1 * 4 * 2172**2


def test_a_damaged_chunk_is_an_error_and_never_a_picture(page, job):
    def flip_a_bit(route):
        body = route.fetch().body()
        route.fulfill(
            status=206, body=body if "=-" in route.request.headers["range"] else bytes([body[0] ^ 1]) + body[1:]
        )

    page.route("**/result/0/c/**", flip_a_bit)
    page.goto(f"/#/jobs/{job}")
    settle(page)
    expect(page.get_by_role("alert").first).to_contain_text("does not match its checksum")
    assert np.median(picture(page)[..., 3]) == 0


def test_the_letters_at_the_sides_agree_with_dicom(viewer):
    sides = "position => import('/dashboard/viewer/marks.js').then(({ sidesOf }) => sidesOf({ subject: { position } }))"
    for position, turn in POSITIONS.items():
        ends = ["".join(("RL", "AP", "FH")[np.abs(way).argmax()][:: int(way.sum())]) for way in turn.T[::-1]]
        assert viewer.evaluate(sides, position) in (ends, [[f"−{axis}", f"+{axis}"] for axis in "zyx"])
    assert viewer.evaluate(sides, "HFS") == ["FH", "AP", "RL"]


@pytest.mark.parametrize("size", [(768, 1024), (3840, 2160)])
def test_it_fits_a_tablet_and_a_wall(viewer, size):
    viewer.set_viewport_size({"width": size[0], "height": size[1]})
    x, y = pixel_of(viewer, VIAL_MM)
    viewer.locator("canvas").first.tap(position={"x": x, "y": y})
    expect(viewer.locator("output")).to_contain_text("y −7.25  x 6.25")
    assert viewer.evaluate("document.documentElement.scrollWidth") <= size[0]
    assert viewer.get_by_role("button", name="Bone").bounding_box()["height"] >= 44
