"""Real Redis, PostgreSQL and S3 servers on free ports, for the tests and the soak."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import psycopg
import redis

LOOPBACK = "127.0.0.1"


def free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, what, seconds=180):
    """The condition's first true value. A server that is not up yet counts as false."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if value := condition():
                return value
        except (httpx.TransportError, redis.ConnectionError, psycopg.OperationalError):
            pass
        time.sleep(0.1)
    raise AssertionError(f"waited {seconds} s in vain for {what}")


def postgres_program(name):
    """Debian keeps the server's programs off the PATH."""
    return shutil.which(name) or max(map(str, Path("/usr/lib/postgresql").glob(f"*/bin/{name}")), default=None)


def missing_programs():
    found = {"redis-server": shutil.which("redis-server"), "PostgreSQL": postgres_program("initdb")}
    return [name for name, path in found.items() if not path]


class Server:
    def __init__(self, host=LOOPBACK):
        self.host, self.port = host, free_port()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        self.process.kill()
        self.process.wait()


class Redis(Server):
    """Keeps nothing on disk, so it restarts empty."""

    def __init__(self, host=LOOPBACK, options=()):
        super().__init__(host)
        self.options = options

    @property
    def url(self):
        return f"redis://:test@{self.host}:{self.port}/0"

    def start(self):
        command = ["redis-server", "--bind", self.host, "--port", str(self.port), "--save", "", "--requirepass", "test"]
        self.process = subprocess.Popen([*command, *self.options], stdout=subprocess.DEVNULL, cwd=tempfile.gettempdir())
        with redis.from_url(self.url) as client:
            wait_for(client.ping, "Redis")


class Postgres(Server):
    def __enter__(self):
        self.folder, self.databases = Path(tempfile.mkdtemp(prefix="polytomo-postgres-")), 0
        self.user = "postgres" if os.geteuid() == 0 else None  # The server refuses to run as root.
        if self.user:
            shutil.chown(self.folder, self.user)
        self._run("initdb", "--username=polytomo", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C")
        with (self.folder / "pg_hba.conf").open("a") as rules:
            rules.write("host all all samenet trust\n")
        return super().__enter__()

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)

    def start(self):
        options = f"-p {self.port} -c listen_addresses={self.host} -c unix_socket_directories= -c fsync=off"
        self._run("pg_ctl", "start", "--wait", "-l", "server.log", "-o", options)

    def stop(self):
        """As in a crash: the next start recovers from the write-ahead log."""
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    def new_database(self, encoding="UTF8"):
        self.databases += 1
        server = f"postgresql://polytomo@{self.host}:{self.port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE pool{self.databases} TEMPLATE template0 ENCODING '{encoding}'")
        return f"{server}/pool{self.databases}"

    def _run(self, program, *arguments):
        command = [postgres_program(program), "-D", self.folder, *arguments]
        subprocess.run(command, user=self.user, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)


class PgBouncer(Server):
    """Pools by transaction, and hands the server's sessions round, so that no client keeps one."""

    def __init__(self, postgres):
        super().__init__()
        self.postgres = postgres

    @staticmethod
    def program():
        return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")

    def start(self):
        settings, server = self.postgres.folder / "pgbouncer.ini", f"host={self.host} port={self.postgres.port}"
        settings.write_text(
            f"[databases]\n* = {server} user=polytomo\n[pgbouncer]\nlisten_addr = {self.host}\n"
            f"listen_port = {self.port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\n"
            "server_reset_query_always = 1\n"
        )
        self.process = subprocess.Popen([self.program(), settings], user=self.postgres.user, stderr=subprocess.DEVNULL)
        url = f"postgresql://polytomo@{self.host}:{self.port}/postgres"
        wait_for(lambda: psycopg.connect(url), "PgBouncer").close()


class S3(Server):
    """moto, with one bucket. The endpoint and the keys are always given, so that no client looks for a cloud's."""

    @property
    def variables(self):
        return {
            "AWS_ENDPOINT_URL": f"http://{self.host}:{self.port}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def start(self):
        command = [sys.executable, "-m", "moto.server", "--host", self.host, "--port", str(self.port)]
        silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen(command, env=os.environ | self.variables, **silent)
        bucket = f"{self.variables['AWS_ENDPOINT_URL']}/lab"
        wait_for(lambda: httpx.put(bucket, timeout=60, trust_env=False).is_success, "moto")


def pool_variables(broker, database, bucket):
    return {
        "POLYTOMO_BROKER_URL": broker.url,
        "POLYTOMO_DATABASE_URL": database.new_database(),
        "POLYTOMO_STORE_URL": "s3://lab/store",
        **bucket.variables,
    }
