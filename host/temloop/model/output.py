"""What a machine's filter makes of an input, and the noise that stands in a given ratio to that."""

import math

import numpy as np
from numpy.typing import ArrayLike

from temloop.model.checks import require_finite
from temloop.model.encoder import as_triangles, check_playable
from temloop.model.errors import InputError
from temloop.model.machine import Machine, noise_kernels
from temloop.model.noise import Noise
from temloop.model.records import Events, Floats, Waveform
from temloop.model.score import rms
from temloop.model.signal import Signal, response
from temloop.model.spectra import Spectrum, frequency_response, mean_gain

POINTS_PER_T, MOST_POINTS = 64, 2_000_000
# A response is followed until this share of it has passed.
FOLLOWED = 0.999


def filter_output(
    machine: Machine,
    signal: Signal,
    played: Events | Waveform,
    time: ArrayLike | None = None,
    *,
    channel: int = 0,
) -> Waveform:
    """One channel's, without noise: at these times, or at even steps from 0 until the last response ends."""
    check_playable(machine, signal, played)
    if not 0 <= channel < len(machine.channels):
        raise InputError(
            f"there is no channel {channel}: the machine has {len(machine.channels)}, counted from 0"
        )
    kernel = machine.channels[channel].kernel
    times = _whole(machine, signal, played) if time is None else np.array(time, float, ndmin=1)
    if signal.bandwidth and isinstance(played, Waveform):
        spectrum = Spectrum(Waveform(played.time, played.value - machine.input_level), signal.bandwidth)
        return Waveform(times, spectrum.at(times, frequency_response(kernel, spectrum.frequencies)))
    signal, events = as_triangles(played, machine) if isinstance(played, Waveform) else (signal, played)
    shape, output, events = response(kernel, signal), np.zeros(len(times)), events[np.argsort(events.time)]
    firsts, lasts = (np.searchsorted(events.time, times - lag, "right") for lag in (shape.end, shape.start))
    for later in range(int((lasts - firsts).max(initial=0))):
        reached = np.flatnonzero(firsts + later < lasts)
        index = firsts[reached] + later
        output[reached] += events.amplitude[index] * shape(times[reached] - events.time[index])
    return Waveform(times, output)


def noise_at(decibels: float, machine: Machine, signal: Signal, played: Events | Waveform) -> Noise:
    """White input noise whose power is this far below the signal's, at the first channel's filter output.

    The signal's power is its mean from time 0 until its last response ends. A bandlimited signal's noise is
    counted within its band.
    """
    check_playable(machine, signal, played)
    require_finite(decibels=decibels)
    size, kernel = rms(filter_output(machine, signal, played).value), noise_kernels(machine)[0]
    if signal.bandwidth:
        gain = mean_gain(machine.channels[0].kernel, signal.bandwidth) * math.sqrt(2 * signal.bandwidth)
    else:
        shape = response(kernel)
        lags = np.linspace(shape.start, shape.time_of_fraction(1 - 1e-6), 4096)
        gain = rms(shape((lags[1:] + lags[:-1]) / 2)) * math.sqrt(np.ptp(lags))
    return Noise(input=size * 10 ** (-decibels / 20) / gain)


def _whole(machine: Machine, signal: Signal, played: Events | Waveform) -> Floats:
    start, end = played.time.min(initial=0.0), played.time.max(initial=0.0)
    if isinstance(played, Events):
        end += max(response(each.kernel, signal).time_of_fraction(FOLLOWED) for each in machine.channels)
    step = min(machine.time_scale, 1 / (signal.bandwidth or math.ulp(1.0))) / POINTS_PER_T
    return np.linspace(start, end, min(math.ceil((end - start) / step) + 2, MOST_POINTS))
