"""`polytomo doctor`"""

import platform
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import polytomo
from polytomo.errors import InputError
from polytomo.runtime import available_memory_mb, limit_threads
from polytomo_cli.display import print_table

if TYPE_CHECKING:
    from polytomo.projection.findings import Agreement, Build

_PACKAGES = "torch", "triton", "numba", "numpy", "zarr", "celery", "astra-toolbox"
_LARGEST_ERROR = 0.03  # a sound projector has about half of it on so coarse a grid


def register(app: typer.Typer) -> None:
    app.command()(doctor)


def doctor(
    device: Annotated[str | None, Option(metavar="D", help="cpu or cuda:N. Default: every device.")] = None,
    without_card: Annotated[
        bool,
        Option("--without-card", help="Check the GPU kernels in Triton's interpreter, and compile them. Needs no GPU."),
    ] = False,
) -> None:
    """Print versions, devices and their speed, and check each back end. It exits with 1 if a check fails."""
    if without_card and device:
        raise InputError("--without-card uses no device; leave out --device")
    limit_threads()
    from polytomo.projection.devices import DeviceError

    if faults := _check_without_gpu() if without_card else _check_devices(device):
        raise DeviceError("; ".join(faults))


def _check_devices(device: str | None) -> list[str]:
    from polytomo.benchmark.timing import machine
    from polytomo.projection import devices
    from polytomo.projection.cpu.lanes import WIDTH

    chosen = [devices.choose_device(device)] if device else devices.usable_devices()
    versions = [("polytomo", polytomo.__version__), ("Python", platform.python_version())]
    print_table(["package", "version"], versions + [(name, _version(name)) for name in _PACKAGES])
    print(f"\nHost: {machine()}, {WIDTH} floats per vector, {available_memory_mb()} MB of memory free")
    if len(devices.usable_devices()) == 1:
        print(f"No GPU: {devices.why_no_gpu()}")
    faults = []
    for name in chosen:
        about = devices.describe_device(name)
        print(f"\n{name}: {about['name']}" + (f", {about['memory_mb']} MB for tasks" if about["memory_mb"] else ""))
        for backend in ["cpu"] if name == "cpu" else ["triton", "astra"]:
            faults += [f"{backend} on {name}: {fault}" for fault in _check_backend(backend, name)]
    return faults


def _check_backend(backend: str, device: str) -> list[str]:
    """Prints a back end's self-check and speed, and returns its faults. Not being installed is none."""
    import torch

    from polytomo.benchmark.kernels import time_pair
    from polytomo.benchmark.scene import BINS, Scene
    from polytomo.projection import self_check
    from polytomo.projection.devices import DeviceError
    from polytomo.projection.registry import BACKENDS
    from polytomo.projection.selection import using

    print(f"\nBack end {backend}", flush=True)
    if reason := BACKENDS[backend].why_unusable(torch.device(device)):
        print(f"Not checked: {reason}")
        return []
    try:
        if device != "cpu" and (faults := _print_agreements(self_check.run(backend, device), backend)):
            return faults
    except DeviceError as error:
        return [f"the self-check {error}"]
    scene = Scene(2)
    with using(backend):
        pair = time_pair(scene, scene.geometry, device=device, repeats=2)
    updates = BINS * scene.grid.size * scene.geometry.views / 1e9
    print(f"Speed: {updates / pair.forward:.1f} forward and {updates / pair.back:.1f} back, in 10^9 voxel updates/s")
    print(f"Error against exact chords: {pair.error:.2%}")
    return [] if pair.error < _LARGEST_ERROR else [f"it misses exact chords by {pair.error:.1%}"]


def _check_without_gpu() -> list[str]:
    from polytomo.projection import self_check
    from polytomo.projection.devices import DeviceError

    print(f"Triton {_version('triton')}\n", flush=True)
    with ThreadPoolExecutor() as pool:
        interpreted = pool.submit(self_check.run, "triton", "cpu", interpret=True)
        compiled = pool.submit(self_check.compile_kernels)
    faults = []
    try:
        faults += _print_agreements(interpreted.result(), "triton")
    except DeviceError as error:
        faults.append(f"the interpreter {error}")
    try:
        faults += _print_builds(compiled.result())
    except DeviceError as error:
        faults.append(f"the compiler {error}")
    return faults


def _print_agreements(found: list["Agreement"], backend: str) -> list[str]:
    from polytomo.projection.self_check import holds

    print("Relative differences from the CPU's kernels, and the adjoint test:")
    rows = [
        [each.case, *(None if value is None else f"{value:.1e}" for value in each[1:]), _verdict(holds(each, backend))]
        for each in found
    ]
    print_table(["geometry", "forward", "back", "adjoint", "result"], rows)
    return [f"{each.case} disagrees with the CPU" for each in found if not holds(each, backend)]


def _print_builds(builds: list["Build"]) -> list[str]:
    targets = {build.target: [each for each in builds if each.target == build.target] for build in builds}
    print("\nRegisters per thread / bytes spilled, with the untuned blocks:")
    kernels = zip(*targets.values(), strict=True)
    print_table(["kernel", *targets], [[each[0].kernel, *map(_usage, each)] for each in kernels])
    rows = []
    for target, each in targets.items():
        good = [build for build in each if not build.error]
        registers = max((build.registers or 0 for build in good), default=None)
        spilled = max((build.spilled_bytes or 0 for build in good), default=None)
        rows.append([target, f"{len(good)} of {len(each)}", registers, spilled, _verdict(good == each)])
    print()
    print_table(["target", "kernels compiled", "most registers", "most bytes spilled", "result"], rows)
    return [f"{build.kernel} does not compile for {build.target}: {build.error}" for build in builds if build.error]


def _usage(build: "Build") -> str | None:
    return None if build.error else f"{build.registers} / {build.spilled_bytes}"


def _verdict(passed: bool) -> str:
    return "ok" if passed else "FAILED"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
