"""The files in deploy/ agree with the product. Compose's commands run as plain processes."""

import configparser
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

from polytomo_cli.main import build_app
from polytomo_workers.settings import Settings
from tests.integration.service.lab import POLYTOMO, Lab, Process, environment
from tests.integration.service.servers import LOOPBACK, wait_for
from tests.integration.service.specimens import QUICK

ROOT = Path(__file__).parents[3]
SECRETS = {"POSTGRES_PASSWORD": "test", "REDIS_PASSWORD": "test", "POLYTOMO_TOKENS": "console:secret"}


@pytest.fixture
def compose(lacking):
    if not shutil.which("docker-compose"):
        lacking("docker-compose is not installed")

    def config(variables):
        command = [
            "docker-compose",
            "--env-file",
            "deploy/compose.env.example",
            "--profile",
            "*",
            "config",
            "--format=json",
        ]
        return subprocess.run(
            command, cwd=ROOT, env=environment(variables), capture_output=True, text=True, check=False
        )

    return config


@pytest.mark.pool
@pytest.mark.parametrize("secret", SECRETS)
def test_no_secret_has_a_default(compose, secret):
    refused = compose(SECRETS | {secret: ""})
    assert (refused.returncode != 0, secret in refused.stderr) == (True, True)


@pytest.mark.slow
@pytest.mark.pool
def test_the_compose_files_commands_and_variables_run_a_job(compose, backing, scan_zip, tmp_path):
    lab = Lab(tmp_path, token="secret")
    text = compose(SECRETS | {"WORKER_THREADS": "1"}).stdout
    database = backing.postgres.new_database().partition("@")[2]
    here = {"postgres:5432/polytomo": database, "redis:6379": f"{LOOPBACK}:{backing.redis.port}", "0.0.0.0": LOOPBACK}
    here |= {'"/store': f'"{tmp_path}/store', ":8000/": f":{lab.port}/"}
    for there, local in here.items():
        text = text.replace(there, local)
    services = json.loads(text)["services"]

    def start(name, **swaps):
        words = [swaps.get(word, word) for word in services[name]["command"][1:]]
        words[words.index("/data")] = tmp_path / name
        return Process([*POLYTOMO, *words], services[name]["environment"], lab.log)

    lab.api, lab.workers = start("api", **{"8000": str(lab.port)}), [start("worker")]
    try:
        wait_for(lambda: lab.http.get("/readyz").is_success, "the API")
        subprocess.run([sys.executable, *services["api"]["healthcheck"]["test"][2:]], check=True)
        lab.succeeded(lab.submit(lab.upload(scan_zip), **QUICK))
        assert_alerts_and_panels_read_real_metrics(lab.http.get("/metrics").text)
    finally:
        lab.close()
    gpus = [services[f"worker-gpu{n}"]["deploy"]["resources"]["reservations"]["devices"][0]["device_ids"] for n in "01"]
    assert gpus == [["0"], ["1"]]
    assert (services["redis"]["user"], services["postgres"]["user"]) == ("redis", "postgres")


def assert_alerts_and_panels_read_real_metrics(scraped):
    (group,) = yaml.safe_load((ROOT / "deploy/monitoring/alerts.yml").read_text())["groups"]
    panels = json.loads((ROOT / "deploy/monitoring/grafana.json").read_text())["panels"]
    queries = [rule["expr"] for rule in group["rules"]] + [panel["targets"][0]["expr"] for panel in panels]
    assert set(re.findall(r"polytomo_\w+", " ".join(queries))) <= set(
        re.findall(r"^polytomo_\w+", scraped, re.MULTILINE)
    )


def test_one_service_builds_each_image():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values()
    assert sorted(service["image"] for service in services if "build" in service) == ["polytomo:cpu", "polytomo:gpu"]


def test_gpu_workers_are_updated_without_a_spare_gpu_and_restarted_after_any_exit():
    *_, on_gpus = yaml.safe_load_all((ROOT / "deploy/kubernetes/workers.yaml").read_text())
    assert on_gpus["spec"]["strategy"]["rollingUpdate"] == {"maxSurge": 0, "maxUnavailable": 1}
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(ROOT / "deploy/systemd/polytomo-worker@.service")
    assert (unit["Service"]["Restart"], unit["Unit"]["StartLimitIntervalSec"]) == ("always", "0")
    assert "RestartPreventExitStatus" not in unit["Service"]


def test_no_pod_outgrows_the_disk_that_it_asks_for():
    api, _ = yaml.safe_load_all((ROOT / "deploy/kubernetes/api.yaml").read_text())
    pod = api["spec"]["template"]["spec"]
    claim = pod["volumes"][0]["ephemeral"]["volumeClaimTemplate"]["spec"]["resources"]["requests"]["storage"]
    variables = {variable["name"]: variable["value"] for variable in pod["containers"][0]["env"]}
    assert int(claim.removesuffix("Gi")) > 2 * float(variables["POLYTOMO_MAX_SCAN_GB"])
    for workers in yaml.safe_load_all((ROOT / "deploy/kubernetes/workers.yaml").read_text()):
        (container,) = workers["spec"]["template"]["spec"]["containers"]
        memory_mb = int(container["command"][container["command"].index("--memory-mb") + 1])
        assert 1024 * int(container["resources"]["requests"]["ephemeral-storage"].removesuffix("Gi")) > memory_mb


def deployed_commands():
    for path in (ROOT / "deploy/kubernetes").glob("*.yaml"):
        yield from map(yaml.safe_load, re.findall(r"command: (.*)", path.read_text()))
    for path in (ROOT / "deploy/systemd").glob("*.service"):
        yield shlex.split(re.search(r"ExecStart=([^$\n]*)", path.read_text())[1])
    yield json.loads(re.search(r"^CMD (.*)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE)[1])


def test_every_deployed_command_parses():
    commands, deployed = typer.main.get_command(build_app()).commands, list(deployed_commands())
    assert len(deployed) == 6
    for _, name, *arguments in deployed:
        assert commands[name].make_context(name, arguments).params["data"]


def test_the_manual_lists_every_variable_and_deployments_set_no_other():
    def named(paths):
        return {name.lower() for path in paths for name in re.findall(r"POLYTOMO_(\w+)", path.read_text())}

    known = {*Settings.model_fields, "threads", "weights_dir"} - {"data"}
    assert named([ROOT / "docker-compose.yml", *filter(Path.is_file, (ROOT / "deploy").rglob("*"))]) <= known
    assert named([ROOT / "docs/pool.md", ROOT / "docs/limits-and-security.md", ROOT / "docs/delivery.md"]) == known
