"""The scan that the dashboard's tests use, and their way round the page to the service."""

import io
import math
import tempfile
import zipfile
from functools import cached_property

import numpy as np

from polytomo.geometry import Detector, Geometry
from polytomo.physics import Energies
from polytomo.result import open_result
from polytomo.scan import write_scan
from polytomo.simulation.exact import Cylinder, Ellipsoid, ExactPhantom
from tests.integration.service.servers import wait_for

TOKEN = "a-secret-of-the-dashboard-tests"
ENERGIES = Energies(effective_kev=[30, 40, 70])
VIAL_MM, IODINE = (2.5, -7.25, 6.25), 20


def write_limb(path):
    """Water with a ball of bone and one of iodine, in voxels that are not cubes and chunks that are not whole."""
    angles, detector = np.arange(60) * 3.0, {"shape": "flat", "pixel_mm": [1.0, 0.5]}
    shapes = [
        Cylinder((0, 0, 0), (math.inf, 15, 16), ENERGIES.attenuation("water")),
        Ellipsoid((-4, 4, -5), (6, 5, 5), 500 * ENERGIES.mass_attenuation("bone")),
        Ellipsoid(VIAL_MM, (5, 4, 4), IODINE * ENERGIES.mass_attenuation("iodine")),
    ]
    write_scan(
        path,
        ExactPhantom(shapes).project(Geometry.orbit("parallel", Detector(38, 76, (1.0, 0.5)), angles)),
        geometry={"beam": "parallel", "detector": detector},
        signal="line_integrals",
        angles_deg=angles,
        volume={"shape": [38, 70, 74], "voxel_mm": [1, 0.5, 0.5]},
        subject={"patient_id": "7"},
        **ENERGIES.to_json(),
    )
    return path


class Site:
    def __init__(self, url, http, scan):
        self.url, self.http, self.scan = url, http, scan

    @cached_property
    def dataset(self):
        sent = self.http.post(
            "/v1/datasets", content=self.scan.read_bytes(), headers={"Content-Type": "application/zip"}
        )
        return sent.raise_for_status().json()["id"]

    def submit(self, **options):
        answer = self.http.post("/v1/jobs", json={"dataset": self.dataset, "method": "fbp", "segments": 1, **options})
        assert answer.status_code == 202, answer.text
        return answer.json()["id"]

    def job(self, id):
        return self.http.get(f"/v1/jobs/{id}").json()

    def finished(self, **options):
        id = self.submit(**options)
        wait_for(lambda: self.job(id)["finished"], "the job's end")
        assert self.job(id)["state"] == "succeeded", self.job(id)["error"]
        return id

    def volume(self, id):
        with tempfile.TemporaryDirectory() as folder:
            zipfile.ZipFile(io.BytesIO(self.http.get(f"/v1/jobs/{id}/result.zip").content)).extractall(folder)
            return open_result(folder).volume


def settle(page):
    """Waits until every pane and readout shows what was asked."""
    page.locator(".pane").first.wait_for()
    page.locator("[aria-busy=true]").first.wait_for(state="detached")
