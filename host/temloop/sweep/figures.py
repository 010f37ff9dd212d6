"""A sweep's pictures: one for each point of the grid, and one across the grid."""

import io
from collections.abc import Iterator
from itertools import islice

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from temloop.report.drawing import BLUE, ORANGE, RED, STYLE, WIDTH
from temloop.sweep.analysis import Finding, Summary
from temloop.sweep.results import Measure
from temloop.sweep.tables import what_varies

COLOURS = {"own": BLUE, "shared": ORANGE}
NAMES = {"own": "own calibration", "shared": "shared calibration"}
AXES = {"time": "rms time error / T", "amplitude": "rms relative amplitude error"}
SHOWN_PARTS = 8
MOST_DRAWN_POINTS = 24
DOTS_PER_INCH = 110


def draw_figures(summary: Summary) -> dict[str, bytes]:
    """PNG files by name."""
    pictures = {}
    with matplotlib.style.context(["default", STYLE]):
        for name, figure in _figures(summary):
            drawing = io.BytesIO()
            figure.savefig(drawing, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
            pictures[name] = drawing.getvalue()
    return pictures


def _figures(summary: Summary) -> Iterator[tuple[str, Figure]]:
    findings = summary.findings
    if len(findings) == 1:
        yield "sweep.png", _point_figure(findings[0], what_varies(summary))
        return
    yield "sweep.png", _grid_figure(summary)
    for index, finding in enumerate(findings if len(findings) <= MOST_DRAWN_POINTS else ()):
        alone = Summary((finding,), summary.limits, summary.ideal)
        yield f"points/{index}.png", _point_figure(finding, f"{finding.point.label}. {what_varies(alone)}")


def _titled(title: str, height: float) -> Figure:
    figure = Figure((WIDTH, height), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", parse_math=False)
    return figure


def _point_figure(finding: Finding, title: str) -> Figure:
    rows = 2 if finding.blame["amplitude"].shares else 1
    figure = _titled(title, 3.1 * rows)
    panels = figure.subplots(rows, len(finding.limits), squeeze=False)
    for column, measure in zip(panels.T, finding.limits, strict=True):
        _distribution(column[0], finding, measure)
        if rows > 1:
            _parts(column[1], finding, measure)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _distribution(axes: Axes, finding: Finding, measure: Measure) -> None:
    """A board with no result is within no error, so its curve stops short of 100 %."""
    for name, tally in finding.tallies.items():
        errors = np.sort(tally.rms[measure])
        share = np.arange(1, len(errors) + 1) / tally.boards
        label = f"{NAMES[name]}: {tally.passed} of {tally.boards} pass"
        label += f", {tally.miscounted} miss or invent events" * bool(tally.miscounted)
        axes.step(errors, share, ".-", where="post", color=COLOURS[name], ms=4, label=label)
    axes.axvline(finding.limits[measure], color=RED, linestyle="--", label="limit")
    axes.set(xscale="log", xlabel=AXES[measure], ylim=(0, 1.03), title="Boards within this error")
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _parts(axes: Axes, finding: Finding, measure: Measure) -> None:
    shown = dict(islice(finding.blame[measure].shares.items(), SHOWN_PARTS))
    axes.barh(list(shown), list(shown.values()), color=ORANGE)
    axes.invert_yaxis()
    axes.set(title="Parts, with the shared calibration", xlabel=f"share of the mean square {measure} error")
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def _grid_figure(summary: Summary) -> Figure:
    findings = summary.findings
    measures = findings[0].limits
    figure = _titled(what_varies(summary), 2.5 * (1 + len(measures)))
    top, *below = figure.subplots(1 + len(measures), 1, sharex=True)
    for name, shift in (("own", -0.12), ("shared", 0.12)):
        placed = [
            (at + shift, each.tallies[name]) for at, each in enumerate(findings) if name in each.tallies
        ]
        if not placed:
            continue
        places, colour = [place for place, _ in placed], COLOURS[name]
        top.vlines(places, *np.transpose([tally.interval for _, tally in placed]), color=colour)
        top.plot(places, [each.passed / each.boards for _, each in placed], "o", c=colour, label=NAMES[name])
        for axes, measure in zip(below, measures, strict=True):
            errors = [tally.rms[measure] for _, tally in placed]
            axes.plot(np.repeat(places, list(map(len, errors))), np.hstack(errors), ".", c=colour, alpha=0.5)
    top.set(ylabel="yield, with 95 % interval", ylim=(-0.04, 1.04), xlim=(-0.5, len(findings) - 0.5))
    top.yaxis.set_major_formatter(PercentFormatter(1))
    for axes, measure in zip(below, measures, strict=True):
        limits = [finding.limits[measure] for finding in findings]
        edges = np.arange(len(findings) + 1) - 0.5
        limit = axes.stairs(limits, edges, baseline=None, color=RED, linestyle="--", label="limit")
        axes.set(yscale="log", ylabel=AXES[measure])
    ticks = range(0, len(findings), -(-len(findings) // MOST_DRAWN_POINTS))
    labels = ["\n".join(map(str, findings[tick].point.values.values())) for tick in ticks]
    below[-1].set_xticks(ticks, labels, parse_math=False)
    below[-1].set_xlabel(", ".join(findings[0].point.values), parse_math=False)
    figure.legend(handles=[*top.get_legend_handles_labels()[0], limit], loc="outside lower center", ncols=3)
    return figure
