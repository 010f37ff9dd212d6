"""What a decoded signal leaves unexplained of each spike's equation, for a picture."""

from typing import NamedTuple

import numpy as np

from temloop.equations.columns import subtract
from temloop.equations.reading import Equations
from temloop.equations.responses import tabulate
from temloop.equations.rows import Rows, as_estimates
from temloop.model.machine import Channel, Machine
from temloop.model.records import Events, Floats, Ints, Spikes, Waveform
from temloop.model.signal import Signal
from temloop.model.spectra import Spectrum, frequency_response

# A stretch of waveform is faded over this share at each end, and sampled at this many times its band.
FADED, OVERSAMPLING = 0.15, 64


class Residuals(NamedTuple):
    """As shares of the trigger's level. The drift and the hum that a decoder tracks are still in them."""

    time: Floats
    share: Floats
    channel: Ints


def of_events(machine: Machine, signal: Signal, spikes: Spikes, events: Events) -> Residuals:
    """The cost is the product of the two counts, so give it a short stretch."""
    responses = tabulate(machine, signal)
    rows = Equations(machine, responses).add(spikes, last=True)
    subtract(responses, rows, as_estimates(events), 1.0, False)
    return Residuals(rows["end"], rows["value"] / rows["level"], rows["channel"])


def of_waveform(machine: Machine, rows: Rows, waveform: Waveform) -> Residuals:
    """Only of the rows that lie well inside the waveform."""
    from scipy.signal.windows import tukey

    start, span = waveform.time[0], float(np.ptp(waveform.time))
    rows = rows[(rows["start"] > start + FADED * span) & (rows["end"] < start + (1 - FADED) * span)]
    band = (len(waveform) - 1) / span / 2
    spectrum = Spectrum(Waveform(waveform.time, waveform.value * tukey(len(waveform), 2 * FADED)), band)
    left = rows["value"].copy()
    for index, channel in enumerate(machine.channels):
        own = rows["channel"] == index
        output = spectrum.sampled(
            OVERSAMPLING * band, frequency_response(channel.kernel, spectrum.frequencies)
        )
        left[own] -= _left_sides(channel, output, rows[own])
    return Residuals(rows["end"], left / rows["level"], rows["channel"])


def _left_sides(channel: Channel, output: Waveform, rows: Rows) -> Floats:
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(output.time, output.value)
    if not channel.trigger.integrates:
        return np.asarray(curve(rows["end"]) - rows["carry"] * curve(rows["start"]))
    area = curve.antiderivative()
    return np.asarray((area(rows["end"]) - area(rows["start"])) * np.sqrt(rows["carry"]))
