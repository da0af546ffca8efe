"""Seeded requests from our own OpenAPI document get no 5xx, and answers that the document describes."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.integration.service.lab import Lab, environment
from tests.integration.service.specimens import QUICK

pytestmark = pytest.mark.slow

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# Random ids would only ever meet 404, so a real job and a real dataset stand in for them.
HOOKS = """
import schemathesis

@schemathesis.hook
def before_call(context, case, kwargs):
    if case.method != "DELETE" and case.path.startswith("/v1/jobs/"):
        case.path_parameters = {{**(case.path_parameters or {{}}), "id": "{job}"}}
    if case.path == "/v1/jobs" and isinstance(case.body, dict) and "dataset" in case.body:
        case.body["dataset"] = "{dataset}"
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory, backend):
    with Lab(tmp_path_factory.mktemp("fuzz"), backend) as lab:
        yield lab


def test_schemathesis_finds_nothing(lab, scan_zip, tmp_path):
    worker, dataset = lab.start_worker(), lab.upload(scan_zip)
    job = lab.succeeded(lab.submit(dataset, **QUICK))["id"]
    worker.end()
    (tmp_path / "hooks.py").write_text(HOOKS.format(job=job, dataset=dataset))
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{lab.url}/openapi.json", "--checks", CHECKS]
    flags = ["--seed=1", "--max-examples=8", "--phases=examples,fuzzing", "--generation-database=none", "--no-color"]
    flags += ["--suppress-health-check=all", "--request-timeout=120"]
    variables = environment({"SCHEMATHESIS_HOOKS": "hooks", "NO_PROXY": "*"})
    run = subprocess.run([*command, *flags], cwd=tmp_path, env=variables, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout[-6000:]
    assert len(lab.events(message="request", route="/v1/jobs")) >= 8
    assert not lab.events(message="request failed")
