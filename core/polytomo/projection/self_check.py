"""The self-check of a back end. It runs in a process of its own, since faulty GPU code can end or hang a process."""

import json
import os
import subprocess
import sys
from typing import Any

from polytomo.projection.devices import DeviceError
from polytomo.projection.findings import Agreement, Build
from polytomo.projection.registry import BACKENDS

TIMEOUT_SECONDS = 600  # the first check on a host compiles and tunes the kernels
MATCHED_LIMITS = 0.005, 0.005, 1e-4
UNMATCHED_LIMITS = 0.02, 0.1, 0.1  # ASTRA interpolates differently, and its own tests allow its adjoint 10%


def holds(found: Agreement, backend: str) -> bool:
    """Says whether each figure is within the back end's limit. NaN is not."""
    limits = MATCHED_LIMITS if BACKENDS[backend].matched else UNMATCHED_LIMITS
    return all(value is None or value <= limit for value, limit in zip(found[1:], limits, strict=True))


def run(backend: str, device: str, interpret: bool = False) -> list[Agreement]:
    """Compares a back end with the CPU's in each kind of geometry. `interpret` turns Triton's interpreter on."""
    rows = _in_own_process("polytomo.projection.agreement", [backend, device], interpret)
    return [Agreement(*row) for row in rows]


def compile_kernels() -> list[Build]:
    """Compiles each Triton kernel for each target, which needs neither a GPU nor a driver."""
    return [Build(*row) for row in _in_own_process("polytomo.projection.triton.compiling", [])]


def fault(backend: str, device: str) -> str | None:
    """Runs the self-check, and says how it failed, if it did."""
    try:
        failed = [found.case for found in run(backend, device) if not holds(found, backend)]
    except DeviceError as error:
        return f"its self-check {error}"
    return f"its self-check disagrees with the CPU for {', '.join(failed)}" if failed else None


def _in_own_process(module: str, arguments: list[str], interpret: bool = False) -> Any:
    """Runs a module as a program, and returns the JSON on its last line. Triton reads its mode only at import."""
    variables = os.environ | {"TRITON_INTERPRET": str(int(interpret))}
    command = [sys.executable, "-P", "-m", module, *arguments]
    try:
        done = subprocess.run(
            command, env=variables, capture_output=True, text=True, errors="replace", timeout=TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise DeviceError(f"did not end in {TIMEOUT_SECONDS} s") from None
    if done.returncode < 0:
        raise DeviceError(f"was ended by signal {-done.returncode}")
    if done.returncode:
        raise DeviceError(f"failed with {(done.stderr.strip().splitlines() or ['no message'])[-1].rstrip('.')}")
    return json.loads(done.stdout.splitlines()[-1])
