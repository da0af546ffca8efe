"""Using the pages as a person does, and reading what they show."""

import base64
import io
import re

import numpy as np
from PIL import Image

from tests.acceptance.dashboard.site import GRID, TOKEN

NOTE_WRITING = """{
    const { fillText, scale } = CanvasRenderingContext2D.prototype;
    CanvasRenderingContext2D.prototype.fillText = function (text, x, y, room = Infinity) {
        const half = Math.min(this.measureText(text).width, room) / 2;
        this.canvas.written.push([text, [x - half, y, x + half]]);
        fillText.apply(this, arguments);
    };
    CanvasRenderingContext2D.prototype.scale = function (...factors) {
        this.canvas.written = [];
        scale.apply(this, factors);
    };
}"""


def note_writing(page):
    page.add_init_script(NOTE_WRITING)


def written(page, pane=0):
    """The texts in a pane's picture, each with its left end, its height and its right end. It needs `note_writing`."""
    return dict(page.locator("canvas").nth(pane).evaluate("canvas => canvas.written"))


def settle(page):
    """Waits until every pane and readout shows what was asked."""
    page.locator(".pane").first.wait_for()
    page.locator("[aria-busy=true]").first.wait_for(state="detached")


def click(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def press(page, name):
    """Clicks a button of the viewer, and waits for the picture."""
    click(page, name)
    settle(page)


def choose(page, name, **option):
    page.get_by_label(name, exact=True).select_option(**option)
    settle(page)


def sign_in(page, token=TOKEN):
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Sign out").wait_for()


def go_to(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).click()
    page.get_by_role("heading", name=name, level=1).wait_for()


def field(page, name):
    return page.locator(f"[name='{name}']")


def unfold(page, title):
    page.locator("summary", has_text=title).click()


def submitted(page, site):
    click(page, "Reconstruct")
    page.wait_for_url("**/#/jobs/*")
    return site.job(page.url.split("/")[-1])


def double_click(page, x, y, slip=0):
    """The browser is told which click is the second, so no time between them matters."""
    for count in (1, 2):
        page.mouse.move(x + slip * (count - 1), y)
        page.mouse.down(click_count=count)
        page.mouse.up(click_count=count)


def enter(page, label, text):
    """Types key by key, since a field may drop a key that `fill` would not send."""
    page.get_by_label(label).select_text()
    page.keyboard.type(text)
    page.keyboard.press("Enter")


def json_file(text, name="rois.json", encoding="utf-8"):
    return {"name": name, "mimeType": "application/json", "buffer": text.encode(encoding)}


def rows(table):
    """Each row's text by its column's title."""
    titles = table.locator("th").all_inner_texts()
    return [
        dict(zip(titles, row.locator("td").all_inner_texts(), strict=True)) for row in table.locator("tbody tr").all()
    ]


def roi_rows(page, table=0):
    """The rows of the ROIs' values or, with `table=1`, of their concentrations, once all are measured."""
    card = page.locator("[data-key=ROIs]")
    card.locator("table").nth(table).wait_for()
    card.get_by_text("…").first.wait_for(state="detached")
    return rows(card.locator("table").nth(table))


def numbers(text):
    return [float(one) for one in re.findall(r"-?\d[\d.]*(?:e-\d+)?", text.replace("−", "-"))]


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


def colour_at(page, point, axis=0, pane=0):
    x, y = pixel_of(page, point, axis)
    return picture(page, pane)[int(y), int(x), :3]


def hover(page, point, axis=0):
    x, y = pixel_of(page, point, axis)
    page.locator("canvas").first.hover(position={"x": x, "y": y})
    settle(page)


def drag(page, start, end, axis=0):
    canvas = page.locator("canvas").first
    (x0, y0), (x1, y1) = pixel_of(page, start, axis), pixel_of(page, end, axis)
    canvas.drag_to(canvas, source_position={"x": x0, "y": y0}, target_position={"x": x1, "y": y1})
    settle(page)


def index_of(point):
    return tuple(int(np.abs(GRID.coordinates(axis) - mm).argmin()) for axis, mm in enumerate(point))


def go_to_slice(page, name, index):
    page.get_by_role("slider", name=f"{name} slice").first.fill(str(index))
    settle(page)
