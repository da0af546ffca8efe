"""Calibrations in the service: uploaded or fitted on a worker, owned, checked, and used by jobs."""

import hashlib
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import polytomo
from polytomo.calibration import load_calibration
from polytomo.calibration.fitting import calibrate
from polytomo.client import Client
from polytomo.errors import InputError
from polytomo_cli.commands.simulate import simulate
from tests.integration.service.lab import Lab, expect, refusal, run_polytomo
from tests.integration.service.specimens import ENDLESS, QUICK

pytestmark = pytest.mark.slow
VARIABLES = {"POLYTOMO_TOKENS": "ann:first,bob:second", "POLYTOMO_MAX_CALIBRATION_GB": 0.001}
SCANNER = {"response": "realistic", "size": 16, "slices": 1, "views": 24, "bins": 3, "photons": 1e5}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    files = SimpleNamespace(slabs=folder / "slabs.zip", scan=folder / "water.zip", calibration=folder / "Montag.cal")
    simulate(files.slabs, "slabs", **SCANNER), simulate(files.scan, "water", **SCANNER)
    with polytomo.open_scan(files.slabs) as slabs:
        files.calibration.write_bytes(calibrate(slabs).to_bytes())
    return files


@pytest.fixture(scope="module")
def lab(tmp_path_factory, files):
    with Lab(tmp_path_factory.mktemp("calibrations"), VARIABLES, "first") as lab, Client(lab.url, "first") as lab.ann:
        lab.start_worker()
        lab.dataset, lab.slabs = lab.upload(files.scan), lab.upload(files.slabs)
        yield lab


def submit(lab, **options):
    return lab.http.post("/v1/jobs", json={"dataset": lab.dataset, **QUICK, **options})


def test_submit_uploads_a_calibration_once_and_gives_the_librarys_volume(lab, files, tmp_path):
    flags = "--url", lab.url, "--method", "fbp", "--calibration", files.calibration, "--out", tmp_path / "out.zarr"
    command = run_polytomo("submit", files.scan, *flags, POLYTOMO_TOKEN="first")
    assert command.returncode == 0, command.stderr
    volume = polytomo.open_result(tmp_path / "out.zarr").volume
    np.testing.assert_allclose(
        volume, polytomo.reconstruct(files.scan, "fbp", calibration=files.calibration).volume, atol=1e-6
    )
    assert not np.allclose(volume, polytomo.reconstruct(files.scan, "fbp").volume, atol=1e-4)
    again = lab.ann.upload_calibration(shutil.copy(files.calibration, tmp_path / "copy"))
    assert list(lab.ann.calibrations(search="MONTAG")) == [again]
    assert again.checksum == hashlib.sha256(files.calibration.read_bytes()).hexdigest()
    assert again.summary == load_calibration(files.calibration).summary()


def test_a_worker_fits_a_slab_scan_and_no_job_shows(lab, files, tmp_path):
    before = list(lab.ann.jobs())
    begun = expect(lab.http.post("/v1/calibrations", json={"dataset": lab.slabs}), 201)
    assert begun["state"] == "fitting"
    assert "no job" in refusal(lab.http.post(f"/v1/jobs/{begun['id']}/cancel"), 404)
    assert [job.id for job in lab.ann.jobs()] == [job.id for job in before]
    fitted = lab.ann.calibrate(lab.slabs)
    assert (fitted.state, fitted.dataset) == ("ready", lab.slabs)
    lab.ann.download_calibration(fitted.id, tmp_path / "fitted.cal")
    np.testing.assert_allclose(
        load_calibration(tmp_path / "fitted.cal").spectra, load_calibration(files.calibration).spectra, atol=1e-4
    )
    lab.succeeded(lab.submit(lab.dataset, **QUICK, calibration=fitted.id))
    assert "slab scan" in refusal(submit(lab, dataset=lab.slabs), 422)
    lab.ann.delete_calibration(fitted.id)
    assert not list(lab.data.glob(f"store/*/calibrations/{fitted.id}"))


def test_a_fit_that_cannot_be_made_says_why(lab):
    def fit(**more):
        return lab.http.post("/v1/calibrations", json={"dataset": lab.dataset, **more})

    assert "needs the vials" in refusal(fit(), 422)
    assert "Vials must look like" in refusal(fit(vials={"one": 3}), 422)
    with pytest.raises(InputError, match="center_mm"):
        lab.ann.calibrate(lab.dataset, {"far": {"center_mm": [0, 0, 90], "radius_mm": 1, "mg_ml": {"iodine": 5}}})
    (invalid,) = lab.ann.calibrations(state="invalid")
    assert "center_mm" in refusal(submit(lab, calibration=invalid.id), 409)


def test_a_damaged_or_oversized_file_is_refused_and_leaves_nothing(lab, files):
    def send(content):
        return lab.http.post("/v1/calibrations", content=content)

    before, content = sorted(lab.data.glob("store/*/calibrations/*")), files.calibration.read_bytes()
    assert "damaged" in refusal(send(content[:-9] + bytes([content[-9] ^ 4]) + content[-8:]), 422)
    assert "not a calibration" in refusal(send(json.dumps({"a": 1})), 422)
    assert "empty" in refusal(send(b""), 422)
    assert "limit" in refusal(send(bytes(1_000_001)), 413)
    assert sorted(lab.data.glob("store/*/calibrations/*")) == before


def test_a_calibration_is_its_owners_and_for_its_own_scanner(lab, files, scan_zip):
    id = lab.ann.upload_calibration(files.calibration).id
    other = lab.upload(scan_zip)
    assert "another scanner setting" in refusal(submit(lab, dataset=other, calibration=id), 422)
    assert "never a path" in refusal(submit(lab, calibration=str(files.calibration)), 422)
    with lab.client("second") as bob:
        assert bob.get("/v1/calibrations").json()["items"] == []
        for method, route in (("GET", id), ("GET", f"{id}/file"), ("DELETE", id)):
            assert "no calibration" in refusal(bob.request(method, f"/v1/calibrations/{route}"), 404)
        assert "no dataset" in refusal(bob.post("/v1/calibrations", json={"dataset": lab.slabs}), 404)
        job = {"dataset": lab.upload(files.scan, bob), "calibration": id}
        assert "no calibration" in refusal(bob.post("/v1/jobs", json=job), 404)
    job = lab.submit(lab.dataset, **ENDLESS, calibration=id)
    assert "in use" in refusal(lab.http.delete(f"/v1/calibrations/{id}"), 409)
    lab.ann.cancel(job), lab.ann.delete_calibration(id)
    assert "deleted" in refusal(lab.http.post(f"/v1/jobs/{job}/retry"), 409)


def test_a_calibration_that_rots_in_the_store_is_refused_and_sent_again(lab, files):
    id = lab.ann.upload_calibration(files.calibration).id
    (stored,) = lab.data.glob(f"store/*/calibrations/{id}/*")
    stored.write_bytes(stored.read_bytes()[::-1])
    assert "damaged" in refusal(submit(lab, calibration=id), 409)
    assert lab.ann.upload_calibration(files.calibration).id != id


@pytest.mark.parametrize("keep", [slice(None, None, -1), slice(-1), slice(0), None])
def test_a_damaged_or_lost_calibration_is_not_downloaded(lab, files, keep):
    id = lab.ann.upload_calibration(files.calibration).id
    (stored,) = lab.data.glob(f"store/*/calibrations/{id}/*")
    stored.write_bytes(stored.read_bytes()[keep]) if keep else stored.unlink()
    for _ in range(2):
        assert "lost or differs from its checksum" in refusal(lab.http.get(f"/v1/calibrations/{id}/file"), 409)


@pytest.mark.parametrize("route", ["datasets", "calibrations"])
@pytest.mark.parametrize("parameters", ["filename*=idna''x", "filename*0*=a; filename*=b", f"filename*{'9' * 5000}=a"])
def test_a_name_in_a_header_that_cannot_be_read_is_refused(lab, route, parameters):
    sent = lab.http.post(f"/v1/{route}", content=b"x", headers={"Content-Disposition": f"attachment; {parameters}"})
    assert "Content-Disposition" in refusal(sent, 422)
