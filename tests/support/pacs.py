"""Real DICOM receivers on loopback: DCMTK's `storescp`, and Orthanc with its DICOMweb plugin.

A receiver has its URL before it starts and keeps its images when it stops, so a test can have it down for a while.
"""

import io
import json
import os
import shutil
import socket
import subprocess
import sysconfig
import time
from pathlib import Path

import httpx
import pydicom

LOOPBACK = "127.0.0.1"
_DICOMWEB_PLUGIN = Path("/usr/share/orthanc/plugins/libOrthancDicomWeb.so")
_START_SECONDS = 60


def system_program(name):
    """Passes over the virtual environment, where pynetdicom installs a `storescp` of its own."""
    folders = [*os.environ["PATH"].split(os.pathsep), "/usr/sbin"]
    scripts = Path(sysconfig.get_path("scripts")).resolve()
    return shutil.which(name, path=os.pathsep.join(one for one in folders if Path(one).resolve() != scripts))


def dciodvfy_errors(file):
    """The errors that the validator of Debian's dicom3tools finds in a file."""
    verdict = subprocess.run(["dciodvfy", file], capture_output=True, text=True, errors="replace", timeout=60)
    errors = [line for line in verdict.stderr.splitlines() if line.startswith(("Error", "Abort"))]
    assert errors or (verdict.returncode == 0 and "CTImage" in verdict.stderr), verdict.stderr
    return errors


class Receiver:
    """`lacking` is the fixture of that name. Use it in a `with` block, or call `start` and `stop`."""

    program = ""

    def __init__(self, folder, lacking):
        self.folder, self.process = Path(folder), None
        self.folder.mkdir(parents=True, exist_ok=True)
        if not system_program(self.program):
            lacking(f"{self.program} is not installed")
        with socket.create_server((LOOPBACK, 0)) as listener:
            self.port = listener.getsockname()[1]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        command = [system_program(self.program), *self._arguments()]
        environment = os.environ | {"TCP_NODELAY": "1"}
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                return socket.create_connection((LOOPBACK, self.port)).close()
            except ConnectionRefusedError:
                time.sleep(0.1)
        self.stop()
        raise AssertionError(f"{self.program} did not start")

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class StoreScp(Receiver):
    """`options` are the program's own, such as `--refuse`."""

    program = "storescp"

    def __init__(self, folder, lacking, *options):
        super().__init__(folder, lacking)
        self.url, self._options = f"dicom://ARCHIVE@{LOOPBACK}:{self.port}", options

    def files(self):
        return sorted(self.folder.iterdir())

    def count(self):
        return len(self.files())

    def datasets(self):
        return [pydicom.dcmread(file) for file in self.files()]

    def _arguments(self):
        return ["--output-directory", str(self.folder), *self._options, str(self.port)]


class Orthanc(Receiver):
    """It asks for a login, which `url` holds."""

    program = "Orthanc"
    user, password = "lab", "s3cret/word"

    def __init__(self, folder, lacking):
        super().__init__(folder, lacking)
        if not _DICOMWEB_PLUGIN.exists():
            lacking("Orthanc's DICOMweb plugin is not installed")
        self.url = f"dicomweb+http://{self.user}:{self.password.replace('/', '%2F')}@{LOOPBACK}:{self.port}/dicom-web"
        self._client = httpx.Client(base_url=f"http://{LOOPBACK}:{self.port}", auth=(self.user, self.password))

    def get(self, path):
        return self._client.get(path, headers={"Connection": "close"})

    def count(self):
        return self.get("/statistics").json()["CountInstances"]

    def datasets(self):
        files = (self.get(f"/instances/{one}/file").content for one in self.get("/instances").json())
        return [pydicom.dcmread(io.BytesIO(file)) for file in files]

    def _arguments(self):
        settings = {
            "StorageDirectory": str(self.folder),
            "IndexDirectory": str(self.folder),
            "SyncStorageArea": False,
            "HttpPort": self.port,
            "HttpThreadsCount": 4,
            "RemoteAccessAllowed": False,
            "DicomServerEnabled": False,
            "DefaultEncoding": "Utf8",
            "AuthenticationEnabled": True,
            "RegisteredUsers": {self.user: self.password},
            "Plugins": [str(_DICOMWEB_PLUGIN)],
            "DicomWeb": {"Enable": True, "Root": "/dicom-web/"},
        }
        (self.folder / "orthanc.json").write_text(json.dumps(settings))
        return [str(self.folder / "orthanc.json")]
