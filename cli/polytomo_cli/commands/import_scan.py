"""`polytomo import`: a scan from another program's files."""

from pathlib import Path
from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    @app.command("import")
    def import_files(
        sources: Annotated[
            list[Path],
            typer.Argument(
                metavar="SOURCE...",
                help="HDF5, NeXus, HelTomo, Nikon or SkyScan files; TIFF, PNG, DICOM or .npy frames, as a file, a "
                "folder or a quoted pattern; or a TOML or YAML description. Several sources become its bins.",
            ),
        ],
        scan: Annotated[Path, typer.Argument(help="The folder or .zip to write.")],
        assignments: Annotated[
            list[str] | None,
            typer.Option("--set", metavar="KEY=VALUE", help="A key of the scan, as geometry.source_axis_mm=625."),
        ] = None,
        overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a scan that is there.")] = False,
    ) -> None:
        """Make a scan from a scanner's own files. What they do not state is asked for."""
        from polytomo.importers import import_scan
        from polytomo.importers.settings import parse_assignments
        from polytomo.inspection import validate_scan
        from polytomo.monitor import Callback
        from polytomo.scan import open_scan
        from polytomo.scan.summary import summarize
        from polytomo_cli.display import progress_bar

        with progress_bar() as show:
            monitor = Callback(show)
            notes = import_scan(sources, scan, parse_assignments(assignments or []), overwrite, monitor.part(0, 0.7))
            with open_scan(scan) as written:
                summary = summarize(written, validate_scan(written, monitor.part(0.7, 1)))
        print("\n".join([f"Wrote {scan}.", summary, *(f"note: {note}" for note in notes)]))
