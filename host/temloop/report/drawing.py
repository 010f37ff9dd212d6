"""What the figures share. They use no pyplot, so they leave a caller's matplotlib state alone."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from temloop.model.records import Floats, Spikes, Waveform

BLUE, ORANGE, GREY, RED = "#1f63b5", "#d9730d", "#8a919c", "#c62828"
CHANNEL_COLOURS = (BLUE, ORANGE, "#2e8555", "#8250b5")
STYLE = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "svg.hashsalt": "temloop",
}
WIDTH = 11.0
MOST_POINTS = 6000
SHOWN_OF_KERNEL = 0.998


def panels_of(rows: int, columns: int, height: float, *, sharex: bool = True) -> tuple[Figure, list[Axes]]:
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, sharex=sharex, squeeze=False).ravel())


class _Displayed(Figure):
    """A notebook draws matplotlib's figures only once pyplot has started, but any object that has this."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def stacked(titles: list[str]) -> tuple[Figure, dict[str, Axes]]:
    """Panels on one time axis, by title."""
    figure = _Displayed((WIDTH, 1.5 * len(titles)), layout="constrained")
    panels = dict(zip(titles, figure.subplots(len(titles), sharex=True), strict=True))
    for title, axes in panels.items():
        axes.set(title=title)
    return figure, panels


def raster(axes: Axes, spikes: Spikes, channels: int) -> None:
    """A row for each channel: up for +1, and down for −1. Of too many to tell apart, a share is drawn."""
    for index in range(channels):
        own, base = spikes[spikes.channel == index], 2.2 * (channels - 1 - index)
        colour = CHANNEL_COLOURS[index % len(CHANNEL_COLOURS)]
        # Each sign is thinned by itself, as the signs may alternate.
        for sign in (1, -1):
            time = own.time[own.polarity == sign][:: len(own) // MOST_POINTS + 1]
            axes.vlines(time, base, base + sign, color=colour, linewidth=0.6)
        axes.axhline(base, color=GREY, linewidth=0.6)
    axes.set(yticks=[])


def in_seconds(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(EngFormatter("s"))


def in_hertz(axes: Axes) -> None:
    """Few ticks, as the labels are long and these panels narrow."""
    axes.xaxis.set_major_formatter(EngFormatter("Hz"))
    axes.locator_params("x", nbins=4)


def add_legend(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, borderaxespad=0, borderpad=0)


def outline(waveform: Waveform) -> tuple[Floats, Floats]:
    """Few enough points to draw, with every peak kept."""
    if len(waveform) <= MOST_POINTS:
        return waveform.time, waveform.value
    groups = np.array_split(np.arange(len(waveform)), MOST_POINTS // 2)
    kept = np.unique(
        [group[pick(waveform.value[group])] for group in groups for pick in (np.argmin, np.argmax)]
    )
    return waveform.time[kept], waveform.value[kept]
