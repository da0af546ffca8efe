"""The scans that the dashboard's tests use, and their way round the page to the service."""

import io
import json
import math
import shutil
import threading
import zipfile
from contextlib import contextmanager
from functools import cached_property
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np

from polytomo.geometry import Detector, Geometry, Grid
from polytomo.physics import Energies
from polytomo.result import open_result
from polytomo.scan import write_scan
from polytomo.simulation.exact import Cylinder, Ellipsoid, ExactPhantom
from tests.integration.service.servers import LOOPBACK, wait_for

TOKEN = "a-secret-of-the-dashboard-tests"
# A test that counts a user's jobs or scans has a user of its own.
USERS = {"ada": TOKEN, "newcomer": f"{TOKEN}-new", "collector": f"{TOKEN}-many"}
MARKUP = '<img src=x onerror="document.title=1"> & <b>bold'
ENDLESS = {"method": "sirt", "segments": 2, "params": {"iterations": 100_000}}

GRID = Grid((38, 70, 74), (1, 0.5, 0.5))
ENERGIES = Energies(effective_kev=[30, 40, 70])
VIAL_MM, IODINE = (2.5, -7.25, 6.25), 20
BONE_MM, WATER_MM = (-3.5, 4.25, -5.25), (2.5, 8.25, 8.25)


def write_limb(path, energies=ENERGIES, columns=76, position="HFS", stated=True, limit=None):
    """Water with a ball of bone and one of iodine, in voxels that are not cubes and chunks that are not whole."""
    angles, detector = np.arange(60) * 3.0, {"shape": "flat", "pixel_mm": [1.0, 0.5]}
    shapes = [
        Cylinder((0, 0, 0), (math.inf, 15, 16), energies.attenuation("water")),
        Ellipsoid((-4, 4, -5), (6, 5, 5), 500 * energies.mass_attenuation("bone")),
        Ellipsoid(VIAL_MM, (5, 4, 4), IODINE * energies.mass_attenuation("iodine")),
    ]
    write_scan(
        path,
        ExactPhantom(shapes)
        .project(Geometry.orbit("parallel", Detector(38, columns, (1.0, 0.5)), angles))
        .clip(0, limit),
        geometry={"beam": "parallel", "detector": detector},
        signal="line_integrals",
        angles_deg=angles,
        volume={"shape": GRID.shape, "voxel_mm": GRID.voxel_mm},
        subject={"patient_id": "7", "position": position},
        **(energies.to_json() if stated else {}),
    )
    return path


def install_method(folder):
    """Lays out a package that adds the method `plain`, as an installer does."""
    (information := folder / "plain-1.0.dist-info").mkdir(parents=True)
    (information / "METADATA").write_text("Metadata-Version: 2.1\nName: plain\nVersion: 1.0\n")
    (information / "entry_points.txt").write_text("[polytomo.methods]\nplain = plain_method:METHOD\n")
    shutil.copy(Path(__file__).with_name("plain_method.py"), folder)
    return folder


class Site:
    def __init__(self, url, http, scan):
        self.url, self.http, self.scan = url, http, scan

    @cached_property
    def dataset(self):
        return self.upload(self.scan)

    def upload(self, path, name=None, user="ada"):
        headers = {"Content-Type": "application/zip", "Authorization": f"Bearer {USERS[user]}"}
        sent = self.http.post(
            "/v1/datasets", params={"name": name or path.name}, content=path.read_bytes(), headers=headers
        )
        return sent.raise_for_status().json()["id"]

    def submit(self, **options):
        answer = self.http.post("/v1/jobs", json={"dataset": self.dataset, "method": "fbp", "segments": 1, **options})
        assert answer.status_code == 202, answer.text
        return answer.json()["id"]

    def cancel(self, id):
        return self.http.post(f"/v1/jobs/{id}/cancel").raise_for_status().json()

    def job(self, id):
        return self.http.get(f"/v1/jobs/{id}").json()

    def finished(self, **options):
        id = self.submit(**options)
        wait_for(lambda: self.job(id)["finished"], "the job's end")
        assert self.job(id)["state"] == "succeeded", self.job(id)["error"]
        return id

    def folder(self, id):
        """The job's result, downloaded."""
        folder = self.scan.with_name(id)
        if not folder.exists():
            zipfile.ZipFile(io.BytesIO(self.http.get(f"/v1/jobs/{id}/result.zip").content)).extractall(folder)
        return folder

    def result(self, id):
        return open_result(self.folder(id))


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        status = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.working:
            self.server.received.append(status)
        self.send_response(204 if self.server.working else 503)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def webhook_receiver():
    """A server that keeps the statuses that it has `received`, and refuses them while it is not `working`."""
    with HTTPServer((LOOPBACK, 0), _Hook) as server:
        server.url, server.working, server.received = f"http://{LOOPBACK}:{server.server_port}/", True, []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()
