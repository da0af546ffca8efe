"""Runs commands as a user's shell would."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from polytomo_cli.main import main


def bash(code, folder="."):
    """Runs a script with this environment's `polytomo` on the PATH. Every command in it must succeed."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-euo", "pipefail", "-c", code]
    environment = os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"{code}\n{done.stdout[-2000:]}\n{done.stderr}"


def polytomo_status(*words):
    """Runs `polytomo` in this process, which saves loading torch again, and returns its exit status."""
    with (
        mock.patch.object(sys, "argv", ["polytomo", *map(str, words)]),
        mock.patch.dict(os.environ),
        pytest.raises(SystemExit) as stopped,
    ):
        main()
    return stopped.value.code


def run_snippet(language, code):
    """Runs a block of the manual in the current folder. A block of plain `polytomo` commands needs no shell."""
    lines = [line for line in code.replace("\\\n", " ").splitlines() if line.strip()]
    if language == "python":
        exec(code, {})
    elif all(line.startswith("polytomo ") and not set(line) & set("$|&<>*;`") for line in lines):
        for line in lines:
            assert polytomo_status(*shlex.split(line, comments=True)[1:]) == 0, line
    else:
        bash(code)
