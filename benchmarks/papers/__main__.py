"""`python -m benchmarks.papers [PART ...]` prints Markdown, and exits with 1 if a claim fails."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.papers import experiments, twelve
from benchmarks.quality.report import Report

PARTS = {name: getattr(experiments, name) for name in (*experiments.METHODS, "quail")} | {"twelve": twelve.twelve}
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "comparison.png"


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    parser.add_argument("--phantoms", type=int, default=2, help="in each paper's experiment")
    parser.add_argument("--quail", type=Path, help="a measured scan")
    parser.add_argument("--picture", type=Path, default=PICTURE, help="of the twelve methods; it is replaced")
    options, report = parser.parse_args(words), Report()
    if strays := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {strays.pop()!r}; known: {', '.join(PARTS)}")
    if options.phantoms < 1:
        parser.error("--phantoms must be 1 or more")
    with tempfile.TemporaryDirectory() as folder:
        for part in options.parts or PARTS:
            PARTS[part](experiments.Settings(Path(folder), options.phantoms, options.quail, options.picture), report)
    print(f"\nClaims that fail: {len(report.failed)}")
    return 1 if report.failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
