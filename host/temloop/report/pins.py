"""The volts at the pins of a user's encoder, which is all that temloop sees of it."""

import io

from matplotlib.figure import Figure

from temloop.model.records import Spikes, Waveform
from temloop.report.drawing import BLUE, GREY, MOST_POINTS, ORANGE, in_seconds, outline, panels_of
from temloop.report.page import styled


def pins_figure(traces: dict[str, Waveform], spikes: Spikes, threshold: float | None = None) -> Figure:
    pins = {name.removeprefix("pin."): trace for name, trace in traces.items() if name.startswith("pin.")}
    figure, (*panels, fired) = panels_of(len(pins) + 1, 1, 1.5 * (len(pins) + 1))
    for axes, (role, trace) in zip(panels, pins.items(), strict=True):
        axes.plot(*outline(trace), color="black" if role == "in" else BLUE, linewidth=0.8)
        axes.set(title=f"Pin “{role}”", ylabel="V")
        if role != "in" and threshold is not None:
            axes.axhline(threshold, color=ORANGE, linestyle="--", linewidth=0.8, label="edges are timed here")
            axes.legend(loc="upper right")
    start, end = pins["in"].time[[0, -1]]
    shown = ((spikes.time >= start) & (spikes.time <= end)).nonzero()[0][:MOST_POINTS]
    fired.vlines(spikes.time[shown], 0, spikes.polarity[shown], color=BLUE, linewidth=0.6)
    fired.axhline(0, color=GREY, linewidth=0.6)
    fired.set(title="Spikes: up for +1, down for −1", yticks=[], xlim=(start, end))
    in_seconds(fired)
    return figure


def pins_picture(traces: dict[str, Waveform], spikes: Spikes, threshold: float) -> bytes:
    picture = io.BytesIO()
    with styled():
        pins_figure(traces, spikes, threshold).savefig(picture, format="png", dpi=110)
    return picture.getvalue()
