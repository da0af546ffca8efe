"""One of the workers that `polytomo serve` starts. Its arguments are the data folder and the memory in MB."""

import sys
from pathlib import Path

from polytomo.errors import InputError
from polytomo_workers.chores import stop_with_parent
from polytomo_workers.logs import warn
from polytomo_workers.settings import Settings
from polytomo_workers.worker.loop import run_worker

if __name__ == "__main__":
    stop_with_parent()
    try:
        run_worker(Settings.load(Path(sys.argv[1])), int(sys.argv[2]))
    except (InputError, OSError) as error:
        warn("worker cannot run", cause=str(error))
        sys.exit(1)
