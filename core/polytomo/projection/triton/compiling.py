"""Compiling the kernels for GPUs that are not there. As a program, it prints what each build takes as JSON."""

import json
import re
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from polytomo.projection import cases, voxel_driven
from polytomo.projection.findings import Build
from polytomo.projection.triton.launching import Launch
from polytomo.projection.triton.pair import TritonPair, pass_in_triton

TARGETS = {
    "sm_70": GPUTarget("cuda", 70, 32),
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
TYPICAL_LANES = 480  # 96 rows of five bins, for which no candidate block is narrowed


def launches() -> dict[str, Launch]:
    """Collects a launch of each variant of each kernel, with the very arguments that it would be run with."""
    found: list[Launch] = []
    geometries = cases.geometries()
    for case in ("flat", "free poses", "steep poses"):
        pair = TritonPair(geometries[case], cases.GRID, torch.device("cpu"), found.append)
        pair.adjoint(pair.forward(cases.phantom()))
    for filtered, given in cases.fbp_cases().values():
        out = torch.zeros(filtered.shape[2], *cases.GRID.shape)
        voxel_driven.back_project([filtered], given, out, partial(pass_in_triton, run=found.append))
    names = [f"{kind} {direction}" for kind in ("upright", "leaning", "steep") for direction in ("forward", "back")]
    names += ["FBP circle", "FBP helix weights", "FBP helix"]
    return {name: launch._replace(lanes=TYPICAL_LANES) for name, launch in zip(names, found, strict=True)}


def compiled(launch: Launch, block: triton.Config, target: str) -> Any:
    """Compiles a launch's kernel with one candidate block."""
    values, constants = (launch.out, launch.items, *launch.arguments), launch.constants | block.kwargs
    types = [*map(mangle_type, values), *["constexpr"] * len(constants)]
    source = ASTSource(launch.kernel, dict(zip(launch.kernel.arg_names, types, strict=True)), constants)
    return triton.compile(source, target=TARGETS[target], options={"num_warps": block.num_warps})


def build(name: str, launch: Launch, block: triton.Config, target: str) -> Build:
    """Compiles a kernel, and reads from the result how many registers a thread takes and how many bytes it spills."""
    try:
        code = compiled(launch, block, target).asm
    except Exception as error:  # Triton's front end, its passes and the assemblers have no other base in common
        return Build(target, name, None, None, " ".join(str(error).split())[-200:] or type(error).__name__)
    if "cubin" not in code:
        return Build(target, name, *_numbers(code["amdgcn"], r"\.vgpr_count:", r"\.private_segment_fixed_size:"))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(code["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True)
    return Build(target, name, *_numbers(usage, "REG:", "STACK:"))


def _numbers(text: str, registers: str, spilled: str) -> tuple[int, int]:
    first, second = (int(re.findall(label + r"\s*(\d+)", text)[0]) for label in (registers, spilled))
    return first, second


if __name__ == "__main__":
    each = launches().items()
    print(json.dumps([build(name, one, one.candidates()[0], target) for target in TARGETS for name, one in each]))
