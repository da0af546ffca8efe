"""The viewer's pictures, readouts and controls."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.looking import (
    choose,
    click,
    colour_at,
    enter,
    go_to,
    go_to_slice,
    hover,
    index_of,
    numbers,
    picture,
    pixel_of,
    press,
    roi_rows,
    settle,
)
from tests.acceptance.dashboard.site import BONE_MM, ENERGIES, VIAL_MM, WATER_MM

pytestmark = pytest.mark.browser

WATER = ENERGIES.attenuation("water")


def test_every_plane_shows_the_result_in_its_place_and_window(viewer, site, job):
    hu = 1000 * (site.result(job).volume[1] / WATER[1] - 1)
    viewer.get_by_label("Bin", exact=True).select_option("1")
    press(viewer, "Bone")
    press(viewer, "Pan")
    for axis, name in enumerate(("Axial", "Coronal", "Sagittal")):
        press(viewer, name)
        for point in (VIAL_MM, BONE_MM):
            go_to_slice(viewer, name, index_of(point)[axis])
            assert hu[index_of(point)] > 1000
            assert colour_at(viewer, point, axis)[0] == pytest.approx(255 * (hu[index_of(point)] + 700) / 3000, abs=2)
            hover(viewer, point, axis)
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
    assert numbers(viewer.locator("output").inner_text())[1] == pytest.approx(
        site.result(job).volume[2, 10, 34, 36], rel=1e-3
    )
    expect(viewer.get_by_label("Name of ROI 1")).to_be_visible()


def test_the_overlay_lies_on_the_vial_and_shows_its_scale(viewer):
    go_to_slice(viewer, "Axial", index_of(VIAL_MM)[0])
    choose(viewer, "Material overlay", value="iodine")
    expect(viewer.locator(".corner .tint")).to_contain_text("iodine: 0 to ")
    press(viewer, "Pan")
    for point, tinted in ((VIAL_MM, True), (BONE_MM, False)):
        red, _, blue = colour_at(viewer, point)
        assert (red - blue > 100) == tinted


def test_a_blend_keeps_water_grey_and_colours_the_k_edge(viewer):
    go_to_slice(viewer, "Axial", index_of(VIAL_MM)[0])
    press(viewer, "Bone")
    press(viewer, "Colour blend")
    water, vial = colour_at(viewer, WATER_MM), colour_at(viewer, VIAL_MM)
    assert np.ptp(water) < 4
    assert vial[1] - 50 > max(vial[0], vial[2])  # 40 keV is green, and just above iodine's edge
    expect(viewer.locator(".corner .green")).to_have_text("G Bin 1 · 40 keV: −700 to 2300 HU")


def test_a_blend_of_material_maps_shows_the_scale_of_each_colour(viewer, site, job):
    maps = site.result(job).image("materials").volume[::-1]  # the last channel is red
    go_to_slice(viewer, "Axial", index_of(VIAL_MM)[0])
    choose(viewer, "Image", value="materials")
    press(viewer, "Colour blend")
    viewer.get_by_label("Red at").fill("80")
    press(viewer, "Pan")
    scales = [viewer.locator(f".corner .{colour}").inner_text() for colour in ("red", "green", "blue")]
    assert scales[0] == "R iodine: 0 to 80 mg/mL"
    tops = [numbers(scale)[1] for scale in scales]
    for point in (VIAL_MM, (VIAL_MM[0], *BONE_MM[1:]), WATER_MM):
        amounts = maps[:, *index_of(point)]
        assert colour_at(viewer, point) == pytest.approx(255 * np.clip(amounts / tops, 0, 1), abs=4)
        hover(viewer, point)
        assert numbers(viewer.locator("output b").inner_text()) == pytest.approx(amounts, abs=0.051)


def test_the_full_spectrum_image_is_the_weighted_mean_of_the_bins(viewer, site, job):
    weights = site.http.post(f"/v1/jobs/{job}/measure", json={"rois": {}}).json()["sum_weights"]
    value = site.result(job).volume[:, *index_of(VIAL_MM)] @ weights
    hu = 1000 * (value / (WATER @ weights) - 1)
    go_to_slice(viewer, "Axial", index_of(VIAL_MM)[0])
    choose(viewer, "Image", label="Full spectrum")
    press(viewer, "Bone")
    hover(viewer, VIAL_MM)
    assert numbers(viewer.locator("output b").inner_text()) == pytest.approx([hu, value], rel=1e-3)
    assert colour_at(viewer, VIAL_MM)[0] == pytest.approx(255 * (hu + 700) / 3000, abs=2)


def test_each_failed_request_can_be_retried(page, job):
    broken = {"/files", "/result/0/c/", "/result/1/c/", "/measure"}
    refusal = {"status": 500, "json": {"detail": "A passing fault."}}
    page.route(
        "**/v1/jobs/*/**",
        lambda route: (
            route.fulfill(**refusal) if any(part in route.request.url for part in broken) else route.fallback()
        ),
    )
    page.goto(f"/#/jobs/{job}")
    expect(page.get_by_role("alert")).to_contain_text("A passing fault.")
    broken -= {"/files", "/measure"}
    click(page, "Try again")
    settle(page)
    expect(page.locator(".trouble")).to_have_count(3)
    broken ^= {"/result/0/c/", "/result/1/c/", "/measure"}
    page.get_by_role("button", name="Try again").first.click()
    settle(page)
    expect(page.get_by_role("alert")).to_have_count(0)
    assert float(page.get_by_label("Width (HU)").input_value()) > 2000  # found from the picture
    assert colour_at(page, WATER_MM)[0] > 20

    page.locator("canvas").first.press("r")
    expect(page.get_by_role("alert")).to_contain_text("A passing fault.")
    broken.clear()
    click(page, "Try again")
    assert abs(numbers(roi_rows(page)[0]["HU"])[0]) < 150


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


@pytest.mark.parametrize("size", [(768, 1024), (3840, 2160)])
def test_it_fits_a_tablet_and_a_wall(viewer, size):
    viewer.set_viewport_size({"width": size[0], "height": size[1]})
    x, y = pixel_of(viewer, VIAL_MM)
    viewer.locator("canvas").first.tap(position={"x": x, "y": y})
    expect(viewer.locator("output")).to_contain_text("y −7.25 x 6.25")
    assert viewer.evaluate("document.documentElement.scrollWidth") <= size[0]
    assert viewer.get_by_role("button", name="Bone").bounding_box()["height"] >= 44


def test_a_pinch_zooms_and_moves_no_slice(viewer):
    def touch(kind, *points):
        fingers = [{"x": box["x"] + x, "y": box["y"] + y, "id": id} for id, (x, y) in enumerate(points)]
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})

    def slices():
        return viewer.get_by_role("slider").evaluate_all("all => all.map((one) => one.value)")

    screen = viewer.context.new_cdp_session(viewer)
    box = viewer.locator("canvas").first.bounding_box()
    before = slices()
    air = colour_at(viewer, (0, 15, 15))[0]
    touch("touchStart", (250, 250))
    expect(viewer.get_by_label("Coronal slice", exact=True)).not_to_have_value(before[1])  # One finger points.
    touch("touchStart", (250, 250), (300, 300))
    touch("touchMove", (150, 150), (400, 400))
    touch("touchEnd")
    expect(viewer.get_by_label("Coronal slice", exact=True)).to_have_value(before[1])
    settle(viewer)
    assert colour_at(viewer, (0, 15, 15))[0] > air + 20  # Water now fills the pane.
    assert slices() == before


@pytest.mark.parametrize("warnings", [2, 9])
def test_warnings_leave_the_sliders_on_the_screen(page, site, job, warnings):
    root = site.http.get(f"/v1/jobs/{job}/result/zarr.json").json()
    texts = [f"Warning {number}. {'The object reaches past the detector. ' * 8}" for number in range(warnings)]
    metrics = root["attributes"]["polytomo"]["metrics"]
    metrics["warnings"] = texts
    metrics.pop("findings", None)  # as in a result of an earlier release
    page.route("**/result/zarr.json", lambda route: route.fulfill(json=root))
    page.goto(f"/#/jobs/{job}")
    settle(page)
    for width, height in ((1280, 800), (1024, 768), (768, 1024)):
        page.set_viewport_size({"width": width, "height": height})
        expect(page.get_by_text("Warning 1.").first).to_be_in_viewport()
        for slider in page.get_by_role("slider").all():
            expect(slider).to_be_in_viewport(ratio=0.99)


def test_scales_window_slice_and_overlay_are_kept(viewer):
    def values(*labels):
        settle(viewer)
        return [viewer.get_by_label(label, exact=True).first.input_value() for label in labels]

    go_to_slice(viewer, "Axial", 7)
    choose(viewer, "Bin", value="2")
    press(viewer, "Lung")
    choose(viewer, "Material overlay", value="iodine")
    enter(viewer, "to (mg/mL)", "33")
    choose(viewer, "Material overlay", value="bone")
    choose(viewer, "Material overlay", value="iodine")
    bins = ("Axial slice", "Bin", "Level (HU)", "Width (HU)", "Material overlay", "to (mg/mL)")

    choose(viewer, "Image", value="materials")
    press(viewer, "Colour blend")
    enter(viewer, "Red at", "80")
    enter(viewer, "Blue at", "1234")
    viewer.get_by_role("combobox", name="Green").select_option(label="water")
    assert values("Red at", "Green at", "Blue at") == ["80", "1234", "1234"]
    choose(viewer, "Image", value="")
    assert values(*bins) == ["7", "2", "-600", "1500", "iodine", "33"]

    go_to(viewer, "Pool")
    viewer.go_back()
    assert values(*bins) == ["7", "2", "-600", "1500", "iodine", "33"]
    choose(viewer, "Image", value="materials")
    assert values("Red at", "Blue at") == ["80", "1234"]
