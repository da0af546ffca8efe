"""The list of jobs, a job's page and the pool."""

import os
import re
import signal
import time

import pytest
from playwright.sync_api import expect

from tests.acceptance.dashboard.looking import click, go_to, numbers, rows, settle, sign_in
from tests.acceptance.dashboard.site import ENDLESS, MARKUP
from tests.integration.service.servers import wait_for

pytestmark = pytest.mark.browser

PAUSE_SECONDS = 5


def test_a_running_job_shows_its_preview_and_can_be_cancelled_and_deleted(page, site):
    id = site.submit(label="endless", **ENDLESS)
    page.goto("/")
    page.get_by_role("link", name="endless").click()
    settle(page)
    expect(page.get_by_text("endless · coarse preview")).to_be_visible()
    go_to(page, "Pool")
    expect(page.get_by_text("1 of 1")).to_be_visible()
    page.get_by_role("link", name="endless").click()
    click(page, "Cancel endless")
    click(page, "Cancel job")
    expect(page.locator(".heading .badge")).to_have_text("cancelled")
    click(page, "Delete endless")
    page.keyboard.press("Escape")
    assert site.job(id)["state"] == "cancelled"
    click(page, "Delete endless")
    click(page, "Delete job")
    page.get_by_role("heading", name="Jobs").wait_for()
    page.goto(f"/#/jobs/{id}")
    expect(page.get_by_role("alert")).to_contain_text(id)


def test_a_double_click_retries_once_and_the_pause_is_not_counted(page, site):
    id = site.submit(label="paused", method="sirt", params={"iterations": 6})
    wait_for(lambda: site.job(id)["started"], "the job's start")
    assert site.cancel(id)["state"] == "cancelled"
    retries = []
    page.on("request", lambda one: one.url.endswith("/retry") and retries.append(one))
    page.goto(f"/#/jobs/{id}")
    time.sleep(PAUSE_SECONDS)
    page.get_by_role("button", name="Retry paused").dblclick(delay=80)
    took = page.get_by_text("Took")
    took.wait_for()
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert len(retries) == 1
    on_workers = sum(task["seconds"] for task in site.job(id)["tasks"])
    assert sum(part * 60**place for place, part in enumerate(numbers(took.inner_text())[::-1])) < on_workers + 2


def test_the_second_click_of_a_retry_follows_no_link_that_has_moved_under_it(page, site):
    id = site.cancel(site.submit(label="shifting", **ENDLESS))["id"]
    page.goto(f"/#/jobs/{id}")
    click(page, "Retry shifting")
    link = page.get_by_role("link", name="Pool", exact=True)
    link.hover()
    page.mouse.down(click_count=2)
    page.mouse.up(click_count=2)
    page.get_by_role("button", name="Cancel shifting").wait_for()
    site.cancel(id)
    assert page.url.endswith(id)
    link.click()
    expect(page).to_have_url(re.compile("pool$"))


def test_a_double_click_that_began_elsewhere_retries_nothing(page, site):
    id = site.cancel(site.submit(label="bystander", **ENDLESS))["id"]
    page.goto(f"/#/jobs/{id}")
    page.get_by_role("button", name="Retry bystander").hover()
    page.mouse.down(click_count=2)
    page.mouse.up(click_count=2)
    click(page, "Delete bystander")
    expect(page.get_by_role("dialog")).to_be_visible()
    assert site.job(id)["state"] == "cancelled"


def test_filters_and_paging_and_focus_that_outlives_a_refresh(page, site):
    def cancelled(label="Many Knees"):
        return site.cancel(site.submit(label=label, **ENDLESS))["id"]

    unlabelled = cancelled(None)
    for _ in range(21):
        cancelled()
    page.goto("/")
    page.get_by_label("Label or id").fill(unlabelled[-8:])
    page.keyboard.press("Enter")
    expect(page.locator("tbody .name")).to_have_text([f"Job {unlabelled[-8:]}"])
    expect(page.get_by_role("link", name="limb.zarr.zip")).to_be_visible()
    page.get_by_label("Label or id").fill("NY kne")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Older").click()
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name="Newest").click()
    expect(page.locator("tbody tr")).to_have_count(20)
    assert site.http.get("/v1/jobs", params={"label": "NY kne"}).json()["items"] == []

    page.get_by_role("button", name="Retry Many Knees").first.focus()
    cancelled()
    expect(page.get_by_role("button", name="Retry Many Knees").nth(1)).to_be_focused()
    page.get_by_label("State").select_option("failed")
    expect(page.get_by_text("No job matches.")).to_be_visible()


def test_a_failed_job_says_why_and_shows_its_options(page, site):
    job = site.cancel(site.submit(**ENDLESS)) | {"state": "failed", "error": MARKUP}
    page.route(f"**/v1/jobs/{job['id']}", lambda route: route.fulfill(json=job))
    page.goto(f"/#/jobs/{job['id']}")
    expect(page.get_by_role("alert")).to_have_text(MARKUP)
    expect(page.get_by_role("button", name="Retry")).to_be_visible()
    expect(page.locator("[data-key=Options]")).to_contain_text("iterations 100000")
    page.get_by_role("link", name="Submit again").click()
    expect(page.locator("[name=iterations]")).to_have_value("100000")


def test_a_delivery_shows_its_error_and_can_be_sent_again(page, site, receiver):
    receiver.working = False
    id = site.cancel(site.submit(deliver=["console"], **ENDLESS))["id"]
    page.goto(f"/#/jobs/{id}")
    card = page.locator("[data-key=Deliveries]")
    expect(card).to_contain_text("503")
    expect(page.get_by_text("The delivery to console has not arrived.")).to_be_visible()
    assert int(rows(card)[0]["Attempts"]) >= 1
    receiver.working = True
    card.get_by_role("button").click()
    expect(card.locator(".badge")).to_have_text("succeeded")
    expect(page.get_by_text("has not arrived")).to_be_hidden()

    def received():
        return sum(status["id"] == id for status in receiver.received)

    before = received()
    click(page, "Send again to console")
    wait_for(lambda: page.title() and received() == before + 1, "the second delivery")


def test_the_held_out_check_shows_the_jobs_figures(page, site):
    grid = {"shape": [1, 36, 36], "voxel_mm": [1, 1, 1], "center_mm": [0.5, 0, 0]}
    id = site.finished(hold_out=0.1, volume=grid, bins=[0, 2])
    check = site.result(id).metrics["hold_out"]
    page.goto(f"/#/jobs/{id}")
    card = page.locator("[data-key='Held-out check']")
    expect(card).to_contain_text(f"{check['views']} views")
    row = rows(card)[1]
    assert row["Bin"] == "Bin 2 · 70 keV"
    for title, method in (("This job (fbp)", "result"), ("tv", "tv"), ("fbp", "fbp")):
        figures = [100 * check["residual"][method][1], check["misfit"][method][1]]
        assert numbers(row[title]) == pytest.approx(figures, rel=0.01)


def test_a_killed_worker_stays_as_gone_with_when_it_was_last_heard(page, site):
    (worker,) = site.http.get("/v1/workers").json()["items"]
    page.goto("/#/pool")
    row = page.locator("tr", has_text=worker["id"])
    row.wait_for()
    os.kill(worker["pid"], signal.SIGKILL)
    row.get_by_text("gone").wait_for()
    (gone,) = site.http.get("/v1/workers").json()["gone"]
    expect(row.locator("time")).to_have_attribute("datetime", gone["last_heard"])
    wait_for(lambda: site.http.get("/v1/workers").json()["items"], "the worker that takes its place")


def test_the_state_filter_acts_at_once_and_keeps_the_focus(page, site, job):
    site.cancel(site.submit(label="sifted", **ENDLESS))
    page.goto("/#/jobs")
    expect(page.get_by_role("link", name="sifted")).to_be_visible()
    page.get_by_label("State").focus()
    page.get_by_label("State").select_option("succeeded")
    expect(page.get_by_role("link", name="sifted")).to_have_count(0)
    expect(page.locator("tbody .badge").first).to_have_text("succeeded")
    expect(page.get_by_label("State")).to_be_focused()


def test_the_list_and_delete_tell_of_a_delivery_that_has_not_arrived(page, site, receiver):
    receiver.working = False
    try:
        id = site.finished(label="unsent", deliver=["console"], slices=[0, 1])
        page.goto("/#/jobs?search=unsent")
        expect(page.locator("tbody tr")).to_contain_text("Delivery to console has not arrived")
        click(page, "Delete unsent")
        expect(page.get_by_role("dialog")).to_contain_text("The delivery to console has not arrived, and is dropped.")
        click(page, "Back")

        listed = site.http.get("/v1/jobs", params={"search": id}).json()
        listed["items"][0]["deliveries"][0] |= {"state": "failed", "error": "Given up after 72 hours."}
        page.route("**/v1/jobs?*", lambda route: route.fulfill(json=listed))
        expect(page.locator("tbody tr")).to_contain_text("Delivery to console failed")
        page.unroute_all()
    finally:
        receiver.working = True
    site.http.post(f"/v1/jobs/{id}/deliveries/console").raise_for_status()
    expect(page.locator("tbody tr")).not_to_contain_text("Delivery")
    click(page, "Delete unsent")
    expect(page.get_by_role("dialog")).not_to_contain_text("delivery")


def test_a_job_that_is_deleted_elsewhere_leaves_the_page_and_the_comparison(viewer, site, job):
    doomed = site.finished(label="doomed", slices=[0, 1])
    viewer.get_by_label("Side by side with").select_option(doomed)
    expect(viewer.locator(".pane")).to_have_count(2)
    tab = viewer.context.new_page()
    tab.goto(f"/#/jobs/{doomed}")
    sign_in(tab)
    settle(tab)
    site.http.delete(f"/v1/jobs/{doomed}").raise_for_status()
    expect(tab.get_by_role("alert")).to_contain_text("It may have been deleted.")
    expect(tab.locator(".pane, .card")).to_have_count(0)
    expect(viewer.get_by_role("dialog")).to_contain_text("It has been deleted.")
    expect(viewer.locator(".pane")).to_have_count(3)
    expect(viewer.locator(f"option[value='{doomed}']")).to_have_count(0)


def test_a_refusal_and_the_pool_name_the_job_and_link_to_it(page, site):
    label = f"{MARKUP[:20]} knee"
    scan = site.upload(site.scan, "busy knee")
    id = site.submit(label=label, dataset=scan, **ENDLESS)
    try:
        page.goto("/#/pool")
        expect(page.locator("[data-key=Workers]").get_by_role("link", name=label)).to_have_attribute(
            "href", f"#/jobs/{id}"
        )
        go_to(page, "Submit")
        click(page, "Delete busy knee")
        click(page, "Delete scan")
        refusal = page.get_by_role("dialog", name="Delete did not work")
        expect(refusal.locator("p")).to_have_text(f"Scan busy knee is in use by job {label}.")
        refusal.get_by_role("link", name=label).click()
        expect(page.get_by_role("heading", level=1)).to_have_text(label)
        expect(page.get_by_role("dialog")).to_have_count(0)
    finally:
        site.cancel(id)
