"""`polytomo benchmark`"""

from typing import Annotated

import typer
from typer import Option

from polytomo.runtime import limit_threads


def register(app: typer.Typer) -> None:
    app.command()(benchmark)


def benchmark(
    peers: Annotated[bool, Option(help="Also time RTK and mbirjax, if the extra benchmarks is installed.")] = True,
    small: Annotated[
        bool, Option("--small", help="A quarter of the size on each axis: a check, not a measure.")
    ] = False,
    device: Annotated[str | None, Option(metavar="D", help="Also time this GPU. Default: the first, if any.")] = None,
) -> None:
    """Time the projector and the networks on this machine, and print Markdown tables."""
    limit_threads()
    from polytomo.benchmark.kernels import Kernels
    from polytomo.benchmark.peers import installed
    from polytomo.benchmark.rates import rates_table
    from polytomo.benchmark.scene import Scene
    from polytomo.benchmark.timing import machine
    from polytomo.projection.devices import choose_device

    kernels = Kernels(Scene(4 if small else 1), choose_device(device))
    print(f"{machine()}. {kernels.scene}.\n", flush=True)
    print(rates_table(kernels), flush=True)
    print(*kernels.tables(peers and installed()), sep="\n")
    if peers and not installed():
        print("For ratios to RTK and mbirjax, install Polytomo with its extra benchmarks.")
