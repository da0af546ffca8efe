"""A courier, driven by hand, with receivers that refuse, break off or take their time."""

import pytest

from polytomo_api import delivery
from polytomo_workers.destinations import parse_destinations
from polytomo_workers.ledger import deliveries, jobs
from polytomo_workers.pool import Pool
from polytomo_workers.settings import Settings
from tests.integration.service.lab import Lab
from tests.integration.service.specimens import QUICK, SHAPE
from tests.support.receivers import dicom_node, make_certificate, status_with_comment, trickling, web_server

pytestmark = pytest.mark.slow
IMAGES = SHAPE[0] * SHAPE[1]


@pytest.fixture(scope="module")
def finished(tmp_path_factory, scan_zip):
    """A pool with two finished jobs, and no process that serves it."""
    with Lab(tmp_path_factory.mktemp("courier")) as lab:
        lab.start_worker()
        dataset = lab.upload(scan_zip)
        ids = [lab.succeeded(lab.submit(dataset, **QUICK, label=label))["id"] for label in ("first", "second")]
    pool = Pool(Settings(data=lab.data))
    yield pool, ids
    pool.database.close()


@pytest.fixture
def deliver(finished, request):
    """Asks for the delivery of the first `count` jobs, sends what is due, and returns their deliveries."""
    pool, ids = finished
    name = f"to-{abs(hash(request.node.name))}"

    def run(url, count=1):
        destination = parse_destinations(f"{name}={url}")[name]
        for id in ids[:count]:
            with pool.database.write() as tx:
                deliveries.send_again(tx, jobs.get(tx, id), name, destination.needs_result)
        delivery.Courier(pool, destination)._send_due()
        with pool.database.read() as tx:
            return [one for id in ids[:count] for one in deliveries.of_job(tx, id) if one.name == name]

    return run


def label(image):
    return image.SeriesDescription.rpartition(", ")[2]


def test_a_refused_job_fails_at_once_and_the_next_follows(deliver):
    def answer(event):
        return status_with_comment(0xA900, "Not on the worklist") if label(event.dataset) == "first" else 0

    with dicom_node(answer) as node:
        refused, taken = deliver(node.url, 2)
    assert (refused.state, refused.attempts, "Not on the worklist" in refused.error) == ("failed", 1, True)
    assert (taken.state, len(node.seen)) == ("succeeded", 1 + IMAGES)


def test_an_attempt_goes_on_from_what_is_stored(deliver):
    with dicom_node(lambda event: 0xA700 if len(node.seen) == 30 else 0) as node:
        (paused,) = deliver(node.url)
        (done,) = deliver(node.url)
    assert (paused.state, "0xA700" in paused.error, done.state, done.error) == ("queued", True, "succeeded", None)
    assert (len(node.seen), len({image.SOPInstanceUID for image in node.seen})) == (IMAGES + 1, IMAGES)


def test_a_long_delivery_takes_turns_with_the_others(deliver, monkeypatch):
    def answer(event):
        if len(node.seen) == 4:
            monkeypatch.setattr(delivery, "_TURN_SECONDS", 600)
        return 0

    monkeypatch.setattr(delivery, "_TURN_SECONDS", 0)
    with dicom_node(answer) as node:
        assert [one.state for one in deliver(node.url, 2)] == ["succeeded"] * 2
    rest = IMAGES - 2
    assert [label(image) for image in node.seen] == ["first", "second"] * 2 + ["first"] * rest + ["second"] * rest
    assert len({image.SOPInstanceUID for image in node.seen}) == 2 * IMAGES


@pytest.mark.parametrize(
    ("scheme", "status", "state"),
    [("dicomweb+", 200, "queued"), ("dicomweb+", 400, "failed"), ("", 400, "failed"), ("", 503, "queued")],
)
def test_a_web_servers_refusal_is_told_from_its_outage(deliver, scheme, status, state):
    with web_server(lambda request: (status, "Please log in")) as server:
        (ended,) = deliver(scheme + server.url)
    assert (ended.state, str(status) in ended.error) == (state, True)


def test_a_webhook_that_trickles_is_given_up(deliver, monkeypatch):
    monkeypatch.setattr(delivery, "_WEBHOOK_SECONDS", 0.5)
    with trickling(b"HTTP/1.1 200 OK\r\nServer: ") as place:
        (paused,) = deliver(f"http://{place}/")
    assert (paused.state, "no whole answer" in paused.error) == ("queued", True)


def test_a_webhook_on_loopback_gets_its_token_under_a_private_authority(deliver, monkeypatch, tmp_path):
    certificate = make_certificate(tmp_path)
    (tmp_path / "token").write_text("s3cret\n")
    with web_server(lambda request: (502, "")) as proxy, web_server(lambda request: (204, ""), certificate) as hook:
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        monkeypatch.setenv("https_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        (told,) = deliver(f"{hook.url}/hook?token_file={tmp_path / 'token'}")
    (request,) = hook.requests
    assert (told.state, request.path, request.headers["Authorization"]) == ("succeeded", "/hook", "Bearer s3cret")
