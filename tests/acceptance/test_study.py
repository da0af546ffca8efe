"""Twenty subjects go from a console's folder to Orthanc and into one table, through two restarts."""

import csv
import json
import time
from collections import defaultdict

import pytest

import polytomo
from polytomo.scan.archive import pack_scan
from tests.integration.service.lab import POLYTOMO, Lab, Process
from tests.integration.service.servers import wait_for
from tests.integration.service.specimens import subject_attenuation, write_subject
from tests.support.pacs import Orthanc
from tests.support.shell import polytomo_status

SUBJECTS = range(1, 21)
SLICES = 2
WATER_PER_MM = 0.020587  # at 60 keV


def copy_slowly(scan, inbox, zipped):
    """A folder arrives file by file and a zip in one file, each in two halves."""
    if zipped:
        pack_scan(scan, scan.with_suffix(".zip"))
    for file in [scan.with_suffix(".zip")] if zipped else sorted(path for path in scan.rglob("*") if path.is_file()):
        content = file.read_bytes()
        target = inbox / file.relative_to(scan.parent)
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb", buffering=0) as copy:
            copy.write(content[: len(content) // 2])
            time.sleep(0.6 if zipped else 0.2)
            copy.write(content[len(content) // 2 :])


def test_each_subject_arrives_once_under_its_own_name(tmp_path, lacking):
    scans = {number: write_subject(tmp_path / f"console/s{number:02}.zarr", number) for number in SUBJECTS}
    polytomo.reconstruct(scans[1], "fbp", out=tmp_path / "protocol.zarr", label="Subject No1")
    inbox = tmp_path / "inbox"
    inbox.mkdir()
    (inbox / "a-broken.zip").write_bytes(b"PK")
    results = tmp_path / "results"
    log = tmp_path / "watcher.log"
    watchers = []

    def start_watcher():
        flags = "--watch", inbox, "--quiet-seconds", 1, "--options", tmp_path / "protocol.zarr", "--out", results
        command = [*POLYTOMO, "submit", "--url", lab.url, "--deliver", "pacs", *map(str, flags)]
        watchers.append(Process(command, {"XDG_STATE_HOME": tmp_path / "state"}, log))

    def jobs():
        return lab.http.get("/v1/jobs").json()["items"]

    with (
        Orthanc(tmp_path / "orthanc", lacking) as pacs,
        Lab(tmp_path, {"POLYTOMO_DESTINATIONS": f"pacs={pacs.url}"}) as lab,
    ):
        lab.start_worker()
        try:
            start_watcher()
            for number, scan in scans.items():
                copy_slowly(scan, inbox, zipped=number % 2)
                if number == 7:
                    wait_for(lambda: len(jobs()) >= 3, "the first jobs")
                    watchers[0].end()
                    start_watcher()
                if number == 14:
                    wait_for(lambda: len(jobs()) >= 9, "the second watcher's jobs")
                    lab.api.end()
                if number == 16:
                    lab.start_api()
            wait_for(lambda: len(list(results.glob("s*.zarr"))) >= len(SUBJECTS), "the results", 600)
            wait_for(lambda: pacs.count() >= len(SUBJECTS) * SLICES, "the images")
            assert watchers[1].poll() is None
        finally:
            for watcher in watchers:
                watcher.end()
        assert [job["state"] for job in jobs()] == ["succeeded"] * len(SUBJECTS)
        assert len(pacs.get("/patients").json()) == len(SUBJECTS)
        images = defaultdict(list)
        for image in pacs.datasets():
            images[int(image.PatientID.removeprefix("P"))].append(image)

    assert log.read_text().count("a-broken.zip: refused") == 1
    for number in SUBJECTS:
        assert len(images[number]) == SLICES
        for image in images[number]:
            assert image.PatientName == f"Subject^No{number}"
            assert ("Subject No1" in str(image)) == (number == 1)
            hu = image.pixel_array[5:11, 5:11].mean() * image.RescaleSlope + image.RescaleIntercept
            assert (1 + hu / 1000) * WATER_PER_MM == pytest.approx(subject_attenuation(number), rel=0.009)

    (tmp_path / "rois.json").write_text(json.dumps({"rod": {"center_mm": [0, 0, 0], "size_mm": [2, 6, 6]}}))
    table = tmp_path / "study.csv"
    assert (
        polytomo_status("measure", *sorted(results.glob("s*")), "--rois", tmp_path / "rois.json", "--csv", table) == 0
    )
    rows = list(csv.DictReader(table.read_text(encoding="utf-8-sig").splitlines()))
    assert [(row["patient_id"], row["study_date"]) for row in rows] == [(f"P{n}", f"202603{n:02}") for n in SUBJECTS]
    assert [float(row["mean"]) for row in rows] == pytest.approx(list(map(subject_attenuation, SUBJECTS)), rel=0.009)
