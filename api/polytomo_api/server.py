"""Runs the API on uvicorn, with workers beside it."""

import gc
import os
import signal
import socket
import threading
from importlib import import_module

import uvicorn

from polytomo.errors import InputError
from polytomo.web import is_loopback
from polytomo_api.app import create_app
from polytomo_api.service import Service
from polytomo_workers.crew import Crew
from polytomo_workers.logs import note, start_logging
from polytomo_workers.pool import Pool
from polytomo_workers.settings import Settings


def listen(settings: Settings, host: str, port: int) -> socket.socket:
    if not settings.tokens and not is_loopback(host):
        raise InputError(f"Without POLYTOMO_TOKENS the service listens on loopback only, and {host} is not loopback.")
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise InputError(f"Cannot listen on {host}:{port}: {cause}.") from None


def serve(settings: Settings, listener: socket.socket, workers: int) -> None:
    """Runs the service, and returns after SIGTERM or SIGINT, once the workers have drained."""
    start_logging()
    pool = Pool(settings)
    pool.lay_out_store()
    crew = Crew(settings.data, workers)
    try:
        _answer_requests(Service(pool), listener)
    finally:
        crew.drain()
    note("stopped")


def _answer_requests(service: Service, listener: socket.socket) -> None:
    quiet = {"log_config": None, "access_log": False, "server_header": False, "lifespan": "off", "ws": "none"}
    server = uvicorn.Server(uvicorn.Config(create_app(service), timeout_graceful_shutdown=10, **quiet))  # type: ignore[arg-type]
    for number in (
        signal.SIGINT,
        signal.SIGTERM,
    ):  # uvicorn raises the signal again at its end, before the crew drains.
        signal.signal(number, server.handle_exit)
    threading.Thread(target=_warm_up, daemon=True).start()
    host, port = listener.getsockname()[:2]
    with service.chores():
        note("listening", url=f"http://{f'[{host}]' if ':' in host else host}:{port}")
        server.run([listener])


def _warm_up() -> None:
    """Loads the planner, so that no job waits for imports and no poll for a garbage collection over them."""
    import_module("polytomo.pipeline.plan")
    gc.freeze()
