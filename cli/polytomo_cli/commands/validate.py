"""`polytomo validate`: what a scan holds, or all that is wrong with it."""

from pathlib import Path
from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    @app.command()
    def validate(scan: Annotated[Path, typer.Argument(help="A Zarr folder or zip.")]) -> None:
        """Check a whole scan and inspect its data. Say what it holds or all that is wrong with it."""
        from polytomo.inspection import validate_scan
        from polytomo.monitor import Callback
        from polytomo.scan import open_scan
        from polytomo.scan.summary import summarize
        from polytomo_cli.display import progress_bar

        with open_scan(scan) as opened:
            with progress_bar() as show:
                report = validate_scan(opened, Callback(show))
            print(f"{scan} is a valid scan.\n{summarize(opened, report)}")
