"""Markdown tables and verdicts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field


@dataclass
class Report:
    """Prints as it goes, and remembers the claims that failed."""

    failed: list[str] = field(default_factory=list)

    def table(self, title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        print(f"\n## {title}\n\n{_line(headers)}\n|{'---|' * len(headers)}", flush=True)
        for row in rows:
            print(_line(row), flush=True)
        print()

    def claim(self, holds: object, text: str) -> None:
        print(f"- {'holds' if holds else 'FAILS'}: {text}", flush=True)
        if not holds:
            self.failed.append(text)


def _line(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"
