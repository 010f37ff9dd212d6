"""A calibration's kernel, and the residual of each spike's equation."""

from dataclasses import replace

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from temloop.calibration import Calibration
from temloop.equations.residuals import of_events
from temloop.model.records import Events, Spikes, Waveform
from temloop.model.signal import DIRACS, response
from temloop.report.drawing import CHANNEL_COLOURS, GREY, SHOWN_OF_KERNEL, STYLE, WIDTH
from temloop.report.waveform_figures import response_figure


def calibration_figure(calibration: Calibration, spikes: Spikes, known: Events | Waveform) -> Figure:
    if isinstance(known, Waveform):
        with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
            return response_figure(calibration)
    machine = calibration.machine
    known = replace(known, time=known.time + calibration.quality.clock_offset / (1 + machine.clock_error))
    left = of_events(machine, DIRACS, spikes, known)
    lag = left.time - known.time[np.maximum(np.searchsorted(known.time, left.time) - 1, 0)]
    shapes = [response(channel.kernel) for channel in machine.channels]
    time = np.linspace(
        min(s.start for s in shapes), max(s.time_of_fraction(SHOWN_OF_KERNEL) for s in shapes), 2000
    )
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure((WIDTH, 6), layout="constrained")
        kernel, residual = figure.subplots(2, sharex=True)
        for index, shape in enumerate(shapes):
            colour = CHANNEL_COLOURS[index % len(CHANNEL_COLOURS)]
            kernel.plot(time, shape(time), color=colour, label=f"channel {index}, calibrated")
            if calibration.nominal:
                nominal = response(calibration.nominal.channels[index].kernel, calibration.signal or DIRACS)
                kernel.plot(time, nominal(time), "--", color=colour, alpha=0.6, label="nominal")
            own = (left.channel == index) & (lag >= time[0]) & (lag <= time[-1])
            residual.plot(lag[own], 100 * left.share[own], ".", color=colour, markersize=3)
        kernel.set(
            title="Response to a known event of amplitude 1", ylabel="in the unit of the trigger's input"
        )
        kernel.legend()
        residual.set(
            title="Residual of each spike's equation, with any hum and drift still in it",
            ylabel="% of the trigger's level",
            xlabel="time after the event",
        )
        residual.xaxis.set_major_formatter(EngFormatter("s"))
        for axes in (kernel, residual):
            axes.axhline(0, color=GREY, linewidth=0.5)
    return figure
