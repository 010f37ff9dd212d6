"""One picture of an encoding, for a notebook."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.output import filter_output
from temloop.model.records import DecodedEvents, Events, Spikes, Waveform
from temloop.model.signal import Signal, render
from temloop.report.drawing import (
    BLUE,
    CHANNEL_COLOURS,
    GREY,
    ORANGE,
    add_legend,
    in_seconds,
    outline,
    raster,
    stacked,
)
from temloop.report.page import styled


def plot(
    machine: Machine,
    signal: Signal,
    played: Events | Waveform,
    spikes: Spikes | None = None,
    found: Events | Waveform | None = None,
) -> Figure:
    """The input, each filter's output, the spikes, and any decoder's result over what was played.

    A notebook shows the figure if it is a cell's last value. Elsewhere use its `savefig`.
    """
    outputs = [filter_output(machine, signal, played, channel=each) for each in range(len(machine.channels))]
    if not isinstance(spikes, Spikes | None) or not isinstance(found, Events | Waveform | None):
        raise InputError(
            "plot takes a machine, a signal class, what was played, Spikes, and Events or a Waveform"
        )
    with styled():
        titles = [
            "Input",
            "Filter output",
            *["Spikes"] * (spikes is not None),
            *["Result"] * (found is not None),
        ]
        figure, panels = stacked(titles)
        shown = played
        if isinstance(played, Events) and signal.kind != "diracs":
            shown = render(played, signal, duration=float(outputs[0].time[-1]), edge=machine.time_scale / 100)
        _draw(panels["Input"], shown, "black", "")
        for index, output in enumerate(outputs):
            panels["Filter output"].plot(
                *outline(output),
                color=CHANNEL_COLOURS[index % len(CHANNEL_COLOURS)],
                label=f"channel {index}",
            )
        if len(outputs) > 1:
            add_legend(panels["Filter output"])
        if spikes is not None:
            raster(panels["Spikes"], spikes, len(outputs))
        if found is not None:
            flagged = found.status != "ok" if isinstance(found, DecodedEvents) else np.zeros(len(found), bool)
            _draw(panels["Result"], played, GREY, "played", size=9)
            _draw(panels["Result"], found[~flagged], BLUE, "found")
            if flagged.any():
                _draw(panels["Result"], found[flagged], ORANGE, "found, but flagged")
            add_legend(panels["Result"])
        in_seconds(panels["Input"])
    return figure


def _draw(axes: Axes, record: Events | Waveform, colour: str, label: str, size: float = 4) -> None:
    if isinstance(record, Waveform):
        axes.plot(*outline(record), color=colour, label=label, linewidth=size / 4)
    else:
        axes.vlines(record.time, 0, record.amplitude, color=colour)
        axes.plot(record.time, record.amplitude, "o", color=colour, ms=size, label=label)
        axes.margins(y=0.1)
