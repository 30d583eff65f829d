"""Bar charts for the docs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

_COLORS = ("#e8821e", "#4b7fb5", "#a9b4c0", "#5d6772")
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "voxlume", "font.size": 10}


@dataclass(frozen=True)
class Chart:
    title: str
    groups: Sequence[str]
    bars: Mapping[str, Sequence[float]]
    """For each series, a value for each group."""

    def save(self, path: Path) -> None:
        count = len(self.bars)
        with matplotlib.rc_context(_STYLE):
            height = 0.8 + len(self.groups) * (0.16 + 0.2 * count)
            figure = Figure((7.5, height), layout="constrained")
            axes = figure.subplots()
            for index, (name, values) in enumerate(self.bars.items()):
                rows = [row + (index - (count - 1) / 2) * 0.8 / count for row in range(len(values))]
                bars = axes.barh(rows, values, 0.75 / count, label=name, color=_COLORS[index])
                axes.bar_label(bars, fmt=lambda v: f"{v:,.{0 if v >= 30 else 1}f}", padding=3)
            axes.set_yticks(range(len(self.groups)), self.groups)
            axes.invert_yaxis()
            axes.margins(x=0.1)
            axes.set_title(self.title, loc="left")
            axes.xaxis.set_visible(False)
            axes.tick_params(length=0)
            axes.spines[["top", "right", "bottom"]].set_visible(False)
            if count > 1:
                figure.legend(loc="outside lower center", ncols=count, frameon=False)
            figure.savefig(path, metadata={"Date": None, "Creator": None})
