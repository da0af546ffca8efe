"""`polytomo doctor`"""

import platform
from importlib import metadata
from typing import Annotated

import typer
from typer import Option

import polytomo
from polytomo.runtime import available_memory_mb, limit_threads
from polytomo_cli.display import print_table

_PACKAGES = "torch", "numba", "numpy", "zarr", "celery", "astra-toolbox"
_LARGEST_ERROR = 0.03  # a sound projector has about half of it on so coarse a grid


def register(app: typer.Typer) -> None:
    app.command()(doctor)


def doctor(
    device: Annotated[str | None, Option(metavar="D", help="cpu or cuda:N. Default: every device.")] = None,
) -> None:
    """Print versions, devices and their speed, and check each projector. It exits with 1 if a check fails."""
    limit_threads()
    from polytomo.benchmark.timing import machine
    from polytomo.projection import devices
    from polytomo.projection.cpu.lanes import WIDTH

    chosen = [devices.choose_device(device)] if device else devices.usable_devices()
    versions = [("polytomo", polytomo.__version__), ("Python", platform.python_version())]
    print_table(["package", "version"], versions + [(name, _version(name)) for name in _PACKAGES])
    print(f"\nHost: {machine()}, {WIDTH} floats a vector, {available_memory_mb()} MB of memory free")
    if reason := devices.why_no_gpu():
        print(f"No GPU: {reason}")
    faults = []
    for name in chosen:
        try:
            _examine(name)
        except devices.DeviceError as error:
            faults.append(str(error))
    if faults:
        raise devices.DeviceError("; ".join(faults))


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _examine(device: str) -> None:
    from polytomo.benchmark.kernels import time_pair
    from polytomo.benchmark.scene import BINS, Scene
    from polytomo.projection import devices

    about = devices.describe_device(device)
    print(f"\n{device}: {about['name']}" + (f", {about['memory_mb']} MB for tasks" if about["memory_mb"] else ""))
    scene = Scene(2)
    pair, updates = time_pair(scene, scene.geometry, device=device, repeats=2), BINS * scene.grid.size / 1e9
    forward, back = (updates * scene.geometry.views / time for time in (pair.forward, pair.back))
    print(f"Speed: {forward:.1f} forward and {back:.1f} back, in 10^9 voxel updates/s")
    print(f"Error against exact chords: {pair.error:.2%}")
    if not pair.error < _LARGEST_ERROR:
        raise devices.DeviceError(f"the projector on {device} misses exact chords by {pair.error:.1%}")
