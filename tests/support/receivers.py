"""Receivers on loopback that a test tells how to answer: a DICOM node, a web server, and a server that trickles."""

import io
import json
import socketserver
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pydicom
from pynetdicom import AE, AllStoragePresentationContexts, evt

from tests.support.pacs import LOOPBACK


@contextmanager
def dicom_node(answer, contexts=AllStoragePresentationContexts, **settings):
    """`answer` takes pynetdicom's event and gives the status. The node's `seen` lists the images that it was sent."""
    seen = []

    def store(event):
        seen.append(event.dataset)
        return answer(event)

    node = AE()
    node.supported_contexts = contexts
    for name, value in settings.items():
        setattr(node, name, value)
    server = node.start_server((LOOPBACK, 0), block=False, evt_handlers=[(evt.EVT_C_STORE, store)])
    try:
        yield SimpleNamespace(url=f"dicom://ANY@{LOOPBACK}:{server.server_address[1]}", seen=seen)
    finally:
        node.shutdown()


def status_with_comment(status, comment):
    answer = pydicom.Dataset()
    answer.Status = status
    answer.ErrorComment = comment
    return answer


@contextmanager
def web_server(answer, certificate=None):
    """`answer` takes a request's `path`, `headers`, `body` and `uids`, and gives a status, a body and headers."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            parts = message_from_bytes(f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode() + body).walk()
            files = (part.get_payload(decode=True) for part in parts if part.get_content_type() == "application/dicom")
            uids = [pydicom.dcmread(io.BytesIO(file)).SOPInstanceUID for file in files]
            requests.append(SimpleNamespace(path=self.path, headers=self.headers, body=body, uids=uids))
            status, text, *headers = answer(requests[-1])
            self.send_response(status, "s3cret")
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer((LOOPBACK, 0), Handler)
    with _serving(server, certificate) as place:
        url = f"http{'s' * bool(certificate)}://{place}"
        yield SimpleNamespace(place=place, url=url, stow=f"dicomweb+{url}/root", requests=requests)


def stow_answer(stored=(), failed=(), other=()):
    """The JSON of PS3.18, Annex I. `failed` holds pairs of a UID and a reason, and `other` reasons alone."""

    def item(**values):
        tags = {"uid": ("00081155", "UI"), "reason": ("00081197", "US")}
        return {tags[name][0]: {"vr": tags[name][1], "Value": [value]} for name, value in values.items()}

    sequences = {
        "00081199": [item(uid=uid) for uid in stored],
        "00081198": [item(uid=uid, reason=reason) for uid, reason in failed],
        "0008119A": [item(reason=reason) for reason in other],
    }
    return json.dumps({tag: {"vr": "SQ", "Value": items} for tag, items in sequences.items() if items})


def stores_all(request):
    return 200, stow_answer(request.uids)


@contextmanager
def trickling(opening, certificate=None):
    """Sends each caller `opening`, and then a byte every 50 ms for as long as it listens. Yields the host and port."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                self.request.sendall(opening)
                while True:
                    self.request.sendall(b"a")
                    time.sleep(0.05)

    server = socketserver.ThreadingTCPServer((LOOPBACK, 0), Handler)
    server.daemon_threads = True
    with _serving(server, certificate) as place:
        yield place


def make_certificate(folder):
    """A file with a key and its self-signed certificate for loopback."""
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext"
    files = "-keyout", key, "-out", certificate
    subprocess.run([*request.split(), f"subjectAltName=IP:{LOOPBACK}", *files], check=True, capture_output=True)
    certificate.write_text(certificate.read_text() + key.read_text())
    return certificate


@contextmanager
def _serving(server, certificate):
    if certificate:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate)
        server.socket = context.wrap_socket(server.socket, server_side=True)
    with server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"{LOOPBACK}:{server.server_address[1]}"
        finally:
            server.shutdown()
