"""What an experiment is given and what it returns."""

import csv
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from temloop.model.records import Events
from temloop.report.drawing import BLUE, GREY

Cell = str | int | float

QUICK_SHARE = 10
FIGURE_WIDTH = 11.0


@dataclass(frozen=True)
class Effort:
    """An experiment's random numbers, its size, and where it reports the fraction done."""

    random: np.random.Generator
    quick: bool
    progress: Callable[[float], object]

    def trials(self, full: int) -> int:
        return full // QUICK_SHARE if self.quick else full

    def seed(self) -> int:
        return int(self.random.integers(2**63))

    def steps(self, count: int, *, part: int, parts: int) -> Iterator[int]:
        """`range(count)`, shown as one of the experiment's equal parts."""
        for step in range(count):
            yield step
            self.progress((part + (step + 1) / count) / parts)


@dataclass(frozen=True, kw_only=True)
class Result:
    """`method` states the inputs, the noise and the trial counts. The rows all have the same keys."""

    title: str
    method: str
    rows: list[dict[str, Cell]]
    figure: Figure | None = None

    def markdown(self) -> str:
        table = [list(self.rows[0]), *([_shown(cell) for cell in row.values()] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
        table.insert(1, ["-" * width for width in widths])
        lines = (" | ".join(map(str.ljust, row, widths)) for row in table)
        return f"## {self.title}\n\n{self.method}\n\n" + "".join(f"| {line} |\n" for line in lines)

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, self.rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        return text.getvalue()


def _shown(cell: Cell) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.2e}" if 0 < abs(cell) < 1e-3 else f"{cell:.5g}" if abs(cell) >= 100 else f"{cell:.4g}"


def panels(rows: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure((FIGURE_WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def draw_events(axes: Axes, truth: Events, decoded: Events) -> None:
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.vlines(truth.time, 0, truth.amplitude, color=GREY)
    axes.plot(truth.time, truth.amplitude, "o", color=GREY, mfc="white", ms=8, label="true")
    axes.plot(decoded.time, decoded.amplitude, "o", color=BLUE, ms=3.5, label="recovered")
    axes.margins(y=0.15)
