"""Collects a benchmark's tables, charts and headlines, prints them, and puts them into the docs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from vox_backend.base.files import replacing_path

from ...places import IMAGES, ROOT
from .charts import Chart


@dataclass
class Report:
    name: str
    lines: list[str] = field(default_factory=list)
    """Markdown."""
    drawing: Chart | None = None
    headlines: dict[str, str] = field(default_factory=dict)

    def _add(self, line: str) -> None:
        print(line, flush=True)
        self.lines.append(line)

    def table(self, *columns: str) -> None:
        self._add("")
        self.row(*columns)
        self._add("|---" * len(columns) + "|")

    def row(self, *cells: str) -> None:
        self._add(f"| {' | '.join(cells)} |".replace("|  |", "| |"))

    def chart(self, title: str, groups: Sequence[str], bars: Mapping[str, Sequence[float]]) -> None:
        self.drawing = Chart(title, groups, bars)

    def headline(self, work: str, result: str) -> None:
        """For the README's row that begins with `work`."""
        self.headlines[work] = result

    def write(self, machine: str) -> None:
        lines = [*self.lines, "", f"<sub>{machine}</sub>"]
        if self.drawing:
            self.drawing.save(IMAGES / f"chart-{self.name}.svg")
            lines = ["", f"![{self.drawing.title}](images/chart-{self.name}.svg)", *lines]
        start, end = f"<!-- {self.name} -->", f"<!-- end of {self.name} -->"
        _replace(ROOT / "docs" / "benchmarks.md", start, end, "\n".join(["", *lines, "", ""]))
        for work, result in self.headlines.items():
            _replace(ROOT / "README.md", f"| {work} | ", " |\n", result)


def _replace(path: Path, start: str, end: str, between: str) -> None:
    pattern = f"{re.escape(start)}.*?{re.escape(end)}"
    text, count = re.subn(
        pattern, lambda _: start + between + end, path.read_text("utf-8"), flags=re.S
    )
    if count != 1:
        raise SystemExit(f"{path.name} must have {start!r} once, and has it {count} times")
    with replacing_path(path) as partial:
        partial.write_text(text, "utf-8", newline="\n")
