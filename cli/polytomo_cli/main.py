"""Gathers the commands, and turns bad input into one message and exit status 2."""

import gc
import pkgutil
import signal
import sys
from importlib import import_module
from typing import NoReturn

import typer

import polytomo
from polytomo.errors import InputError
from polytomo_cli import commands

BAD_INPUT, FAILED = 2, 1


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

    @app.callback()
    def polytomo_command(
        version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version and exit."),
    ) -> None:
        """Reconstruction for spectral (photon-counting) CT."""

    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    gc.set_threshold(20_000)  # loading torch and numba makes a million lasting objects, which need no collecting
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        build_app()(prog_name="polytomo")
    except InputError as error:
        _stop(str(error), BAD_INPUT)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        _stop(f"{error.strerror}: {error.filename}" if error.filename else str(error), BAD_INPUT)
    except OSError as error:
        _stop(str(error), FAILED)
    except MemoryError:
        _stop("out of memory; give --memory-mb so that the job is cut to fit", FAILED)
    finally:
        signal.signal(signal.SIGTERM, before)
        gc.freeze()  # nor need they be searched on the way out


def _terminate(number: int, frame: object) -> NoReturn:
    """End as on Ctrl-C, through every `finally`, so that unfinished output is removed."""
    signal.signal(number, signal.SIG_DFL)  # a second signal ends the process at once
    sys.exit(128 + number)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"polytomo {polytomo.__version__}")
        raise typer.Exit


def _stop(message: str, status: int) -> NoReturn:
    print(f"polytomo: {message}", file=sys.stderr)
    sys.exit(status)
