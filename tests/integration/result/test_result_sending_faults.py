"""Results sent to receivers that misbehave. Only a confirmation of every image is a success."""

import json
import socket

import numpy as np
import pytest
from pynetdicom import VerificationPresentationContexts

from polytomo.monitor import Callback
from polytomo.result import open_result
from polytomo.result.exports.sending import Refusal, SendError, send
from tests.support.pacs import LOOPBACK
from tests.support.receivers import (
    dicom_node,
    make_certificate,
    status_with_comment,
    stores_all,
    stow_answer,
    trickling,
    web_server,
)
from tests.unit.result.samples import write_result

IMAGES = 20


@pytest.fixture(scope="module")
def result():
    return open_result(write_result(np.full((2, IMAGES // 2, 4, 4), 0.02), energies={"effective_kev": [50, 70]}))


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    return make_certificate(tmp_path_factory.mktemp("tls"))


def failure(result, url, cause, **options):
    with pytest.raises(SendError, match=cause) as raised:
        send(result, url, **options)
    assert "s3cret" not in repr(raised.value)
    return raised.value


@pytest.mark.parametrize(
    ("status", "lasting"), [(0xA700, False), (0x0110, False), (0xA900, True), (0xA9FF, True), (0xC123, True)]
)
def test_a_nodes_refusal_carries_its_comment_and_is_told_from_an_outage(result, status, lasting):
    with dicom_node(lambda event: status_with_comment(status, "Unknown accession number")) as node:
        error = failure(result, node.url, rf"0x{status:04X}.*Unknown accession number")
    assert (isinstance(error, Refusal), len(node.seen)) == (lasting, 1)


def test_a_node_that_does_not_know_the_caller_or_ct_images(result):
    with dicom_node(lambda event: 0, require_calling_aet=["CT1"]) as node:
        assert not isinstance(failure(result, node.url, "rejected.*Calling AE title not recognised"), Refusal)
    with dicom_node(lambda event: 0, VerificationPresentationContexts) as node:
        assert isinstance(failure(result, node.url, "does not accept uncompressed CT images"), Refusal)


@pytest.mark.parametrize("duplicate", [0x0111, 45070])
@pytest.mark.parametrize("with_receipts", [False, True])
def test_after_an_interruption_the_rest_arrives_at_a_node_that_refuses_duplicates(result, duplicate, with_receipts):
    stored, receipts = set(), {} if with_receipts else None

    def answer(event):
        if len(node.seen) == 13:
            return 0xA700
        known = event.dataset.SOPInstanceUID in stored
        stored.add(event.dataset.SOPInstanceUID)
        return duplicate if known else 0

    with dicom_node(answer) as node:
        failure(result, node.url, "0xA700.*Out of Resources", receipts=receipts)
        assert send(result, node.url, receipts=receipts) == len(stored) == IMAGES
    assert len(node.seen) == (IMAGES + 1 if with_receipts else IMAGES + 13)


def test_one_destinations_receipts_do_not_count_at_another(result):
    receipts = {}
    with web_server(stores_all) as first, web_server(stores_all) as second:
        for server in (first, second, first):
            send(result, server.stow, receipts=receipts)
    assert [[len(request.uids) for request in server.requests] for server in (first, second)] == [[IMAGES]] * 2


def test_an_association_that_ends_early_is_replaced(result):
    stored = set()

    def answer(event):
        if len(node.seen) % 8 == 0:
            event.assoc.dul.socket.socket.shutdown(socket.SHUT_RDWR)
        else:
            stored.add(event.dataset.SOPInstanceUID)
        return 0

    with dicom_node(answer) as node:
        assert send(result, node.url) == len(stored) == IMAGES


def test_a_cancelled_sender_stops(result):
    def cancel(fraction, stage):
        if fraction > 0:
            raise KeyboardInterrupt

    with dicom_node(lambda event: 0) as node, pytest.raises(KeyboardInterrupt):
        send(result, node.url, Callback(cancel))
    assert len(node.seen) == 1


@pytest.mark.parametrize("scheme", ["dicom://AE", "dicomweb+http://lab:s3cret"])
def test_a_silent_server_times_out(result, scheme):
    with socket.create_server((LOOPBACK, 0)) as silent:
        failure(result, f"{scheme}@{LOOPBACK}:{silent.getsockname()[1]}", r"answer in 0\.2 s", timeout_s=0.2)


@pytest.mark.parametrize(
    ("scheme", "opening"),
    [
        ("dicom://AE@", b"\2\0\0\0\xff\xff"),
        ("dicomweb+http://", b"HTTP/1.1 200 OK\r\nServer: "),
        ("dicomweb+http://", b"HTTP/1.1 200 OK\r\n\r\n"),
        ("dicomweb+https://", b"HTTP/1.1 200 OK\r\nServer: "),
    ],
)
def test_a_trickle_of_bytes_does_not_hold_the_sender(result, certificate, monkeypatch, scheme, opening):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    with trickling(opening, certificate if "https" in scheme else None) as place:
        failure(result, scheme + place, r"answer in 0\.2 s|timed out", timeout_s=0.2, image="sum")


def test_a_web_server_is_not_taken_for_a_node(result):
    with trickling(b"HTTP/1.1 400 Bad Request\r\n") as place:
        failure(result, f"dicom://AE@{place}", "not valid DICOM")


ANSWERS = {
    "a redirect": (lambda uids: (307, "", ("Location", "/elsewhere")), "redirect", False),
    "a login page": (lambda uids: (200, "<p>Sign in, s3cret</p>", ("Content-Type", "text/html")), "not confirm", False),
    "a login as text": (lambda uids: (200, "Please log in"), "did not confirm", False),
    "a login as JSON": (lambda uids: (200, '{"message": "Please log in"}'), "did not confirm", False),
    "nothing with 200": (lambda uids: (200, ""), "did not confirm", False),
    "nothing with 202": (lambda uids: (202, ""), "did not confirm", False),
    "one image": (lambda uids: (200, stow_answer(uids[:1])), "only 1 of the 20", False),
    "other images": (lambda uids: (200, stow_answer(uid + "1" for uid in uids)), "only 0 of the 20", False),
    "other failures": (lambda uids: (202, stow_answer(other=[0x0110])), "0x0110", False),
    "all, and other failures": (lambda uids: (202, stow_answer(uids, other=[0xA700])), "0xA700", False),
    "an unnamed duplicate": (lambda uids: (202, stow_answer(uids[1:], other=[0x0111])), "0x0111", False),
    "stored and failed": (lambda uids: (202, stow_answer(uids, [(uids[0], 0xA700)])), "0xA700", False),
    "all, with an error status": (lambda uids: (500, stow_answer(uids)), "500", False),
    "a full disk": (lambda uids: (409, stow_answer(failed=[(uid, 0xA700) for uid in uids])), "0xA700", False),
    "an outage": (lambda uids: (503, "s3cret"), "503 Service Unavailable", False),
    "an old token": (lambda uids: (401, "s3cret"), "401.*token_file", False),
    "a bad image": (lambda uids: (202, stow_answer(uids[1:], [(uids[0], 0xC000)])), "0xC000", True),
    "a bad request": (lambda uids: (400, "<b>No such\nproject</b> at /s3cret"), "400.*No such project at", True),
    "always too large": (lambda uids: (413, "The limit is 1 kB"), "413.*single image.*The limit is 1 kB", True),
}


@pytest.mark.parametrize(("answer", "cause", "lasting"), ANSWERS.values(), ids=ANSWERS)
def test_only_a_confirmation_counts_as_stored(result, answer, cause, lasting):
    receipts = {}
    with web_server(lambda request: answer(request.uids)) as server:
        url = f"dicomweb+http://lab:s3cret@{server.place}/s3cret?key=s3cret"
        assert isinstance(failure(result, url, cause, receipts=receipts), Refusal) == lasting
    assert ({request.path for request in server.requests}, receipts) == ({"/s3cret/studies?key=s3cret"}, {})


def test_a_services_comment_on_an_image_is_kept(result):
    def answer(request):
        document = json.loads(stow_answer(failed=[(uid, 0xA900) for uid in request.uids]))
        comment = {"00000902": {"vr": "LO", "Value": ["PatientID is not enrolled"]}}
        document["00081198"]["Value"][0]["00741048"] = {"vr": "SQ", "Value": [comment]}
        return 409, json.dumps(document)

    with web_server(answer) as server:
        assert isinstance(failure(result, server.stow, "0xA900.*PatientID is not enrolled"), Refusal)


def test_a_confirmation_in_xml_counts(result):
    def answer(request):
        item = '<Item number="1"><DicomAttribute tag="00081155"><Value number="1">{}</Value></DicomAttribute></Item>'
        stored = f'<DicomAttribute tag="00081199" vr="SQ">{"".join(map(item.format, request.uids))}</DicomAttribute>'
        return (
            200,
            f'<NativeDicomModel xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM">{stored}</NativeDicomModel>',
        )

    with web_server(answer) as server:
        assert send(result, server.stow) == IMAGES


def test_a_request_that_is_too_large_is_halved(result):
    with web_server(lambda request: (413, "") if len(request.uids) > 6 else stores_all(request)) as server:
        assert send(result, server.stow) == IMAGES
    assert [len(request.uids) for request in server.requests] == [20, 10, 5, 5, 5, 5]
    assert [uid for request in server.requests[2:] for uid in request.uids] == server.requests[0].uids


@pytest.mark.parametrize("duplicate", [0x0111, 45070])
def test_a_service_that_refuses_duplicates_gets_the_rest(result, duplicate):
    def answer(request):
        if len(server.requests) > 1:
            return 409, stow_answer(failed=[(uid, duplicate) for uid in request.uids])
        return 202, stow_answer(request.uids[:12] + request.uids[13:], [(request.uids[12], 0xA700)])

    receipts = {}
    with web_server(answer) as server:
        failure(result, server.stow, "0xA700", receipts=receipts)
        assert send(result, server.stow, receipts=receipts) == IMAGES
    assert server.requests[1].uids == server.requests[0].uids[12:]


def test_a_token_is_read_at_each_attempt_and_its_file_is_not_named(result, tmp_path):
    token = tmp_path / "s3cret token"
    with web_server(stores_all) as server:
        url = f"{server.stow}?token_file={str(token).replace(' ', '%20')}"
        assert not isinstance(failure(result, url, "token_file cannot be read: No such file"), Refusal)
        for content in ("", "s3cret\r\nHost: elsewhere"):
            token.write_text(content)
            failure(result, url, "must hold one token")
        for content in ("first\n", "\ufeffsecond\r\n"):
            token.write_text(content, "utf-8")
            send(result, url)
    sent = [(request.path, request.headers["Authorization"]) for request in server.requests]
    assert sent == [("/root/studies", "Bearer first"), ("/root/studies", "Bearer second")]
    token.write_text("s3cret")
    with web_server(lambda request: (400, f"Bad: {request.headers['Authorization']}")) as server:
        failure(result, f"{server.stow}?token_file={token}", "Bad: Bearer …")


def test_loopback_is_reached_without_the_proxy_and_with_a_private_authority(result, certificate, monkeypatch):
    with web_server(stores_all) as proxy, web_server(stores_all) as plain, web_server(stores_all, certificate) as tls:
        for name in ("http_proxy", "https_proxy", "all_proxy"):
            monkeypatch.setenv(name, proxy.url)
        monkeypatch.setenv("no_proxy", "")
        failure(result, tls.stow, "certificate verify failed")
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert send(result, plain.stow) == send(result, tls.stow) == IMAGES
    assert [len(server.requests) for server in (proxy, plain, tls)] == [0, 1, 1]
