"""The service that `local_service` starts. Its arguments are the data folder, the workers and a listening socket."""

import socket
import sys
from pathlib import Path

from polytomo_api.server import serve
from polytomo_workers.chores import stop_with_parent
from polytomo_workers.settings import Settings

if __name__ == "__main__":
    stop_with_parent()
    serve(Settings.load(Path(sys.argv[1])), socket.socket(fileno=int(sys.argv[3])), int(sys.argv[2]))
