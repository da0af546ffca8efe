"""Progress bars and tables. Users' text is never read as markup."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_ROWS_AT_ONCE = 1000
_BIN_COLUMNS = {"residual": "residual", "noise": "noise (1/mm)", "psnr_db": "PSNR (dB)", "ssim": "SSIM"}


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """Yields `show(fraction, stage)`. The bar is drawn on standard error, and only where that is a terminal."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description:<12}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda fraction, stage: bar.update(task, completed=fraction, description=stage or "")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table. A long one is printed in parts, each under its headings, since a row takes 6 kB to lay out."""
    remaining = iter(rows)
    while part := list(islice(remaining, _ROWS_AT_ONCE)):
        table = Table(box=None, pad_edge=False)
        for index, header in enumerate(headers):
            table.add_column(Text(header), justify="right" if index else "left", overflow="fold")
        for row in part:
            table.add_row(*(Text(_cell(value)) for value in row))
        Console().print(table)


def print_metrics(metrics: Mapping[str, Any]) -> None:
    shown = [key for key in _BIN_COLUMNS if any(key in figures for figures in metrics["bins"])]
    rows = [[figures.get("bin", index), *map(figures.get, shown)] for index, figures in enumerate(metrics["bins"])]
    print_table(["bin", *(_BIN_COLUMNS[key] for key in shown)], rows)
    if rois := metrics.get("rois"):
        print()
        print_rois({"image": "bins", "channels": [row[0] for row in rows], "unit": "1/mm", "rois": rois})
    if held := metrics.get("hold_out"):
        print(f"\nError on {held['views']} held-out views, over their noise (1 is perfect):")
        print_table(["bin", *held["misfit"]], zip([row[0] for row in rows], *held["misfit"].values(), strict=True))
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in metrics["seconds"]["stages"].items())
    print(f"\n{metrics['seconds']['total']:.1f} s ({stages})")
    print(
        f"views {metrics['views_used']}, segments {metrics['segments']}, tasks {metrics['tasks']}, "
        f"seam error {_cell(metrics['seam_error'])}, peak memory {metrics['peak_memory_mb']:.0f} MB"
    )
    for finding in metrics.get("findings", ()):
        if finding["outcome"] == "corrected":
            print(f"corrected: {finding['message']}")
    print_warnings(metrics["warnings"])


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}")


def print_rois(figures: Mapping[str, Any]) -> None:
    """Print the ROIs' figures in each channel, and their concentrations where there are maps."""
    from polytomo.measuring.table import table_rows

    def show(rows: list[dict[str, Any]], columns: dict[str, str]) -> None:
        filled = {key: title for key, title in columns.items() if key in rows[0]}
        print_table(["ROI", *filled.values()], [[row["roi"], *map(row.get, filled)] for row in rows])

    rows = list(table_rows(figures))
    if channels := [row for row in rows if row["image"] != "materials"]:
        heading = "bin" if figures["image"] == "bins" else "channel"
        columns = {"channel": heading, "mean": f"mean ({figures['unit']})", "std": "std", "snr": "SNR", "mean_hu": "HU"}
        show(channels, columns)
    if materials := [row for row in rows if row["image"] == "materials"]:
        print()
        errors = {"estimate": "estimate", "standard_error": "standard error"}
        show(materials, {"channel": "material", "mean": "mean (mg/mL)", "std": "std"} | errors)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
