"""Filters and bandlimited waveforms in the frequency domain."""

import math
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike, NDArray

from temloop.model.compiled import compiled
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline, InBand, Kernel, Rational, Unfiltered
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats, Waveform

Complexes = NDArray[np.complex128]

MOST_SAMPLES, MOST_RESAMPLED = 100_000_000, 2_000_000
# Zeros round a waveform, in Nyquist intervals, so that its end doesn't ring into its start.
PADDING = 256
# A calibrated response is continued this far past its band, and is then held.
CONTINUED = 1.05
GAUSS_NODES, GRID_STEPS_A_CYCLE, SPLINE_DEGREE = 10, 40, 7
INTERPOLATING_DEGREE = 9
HALF_WIDTH = (INTERPOLATING_DEGREE + 1) // 2


def frequency_response(kernel: Kernel, frequencies: Floats) -> Complexes:
    turns = 2j * np.pi * frequencies
    if isinstance(kernel, Unfiltered):
        return np.ones(len(turns), complex)
    if isinstance(kernel, InBand):
        series = in_band_terms(kernel.bandwidth, len(kernel.coefficients), frequencies) @ kernel.coefficients
        return np.asarray(
            frequency_response(kernel.nominal, frequencies) * np.exp(-turns * kernel.delay) * series
        )
    gain: Complexes | Floats | float
    if isinstance(kernel, Rational):
        gain = 1 / math.prod(turns + rate for rate in kernel.decay_rates)
    elif isinstance(kernel, ESpline):
        angles = ((exponent - turns) * kernel.time_scale for exponent in kernel.exponents)
        gain = math.prod(kernel.time_scale * np.expm1(angle + 1e-30) / (angle + 1e-30) for angle in angles)
    else:
        gain = _transform(kernel.shape(), frequencies)
    return np.asarray(gain * turns if kernel.derivative else gain)


def in_band_terms(bandwidth: float, count: int, frequencies: Floats) -> Complexes:
    """A column for each coefficient of an `InBand` kernel."""
    terms = chebyshev.chebvander(np.minimum(frequencies / bandwidth, CONTINUED), count - 1)
    return np.asarray(terms * 1j ** np.arange(count))


def _transform(shape: Piecewise, frequencies: Floats) -> Complexes:
    """By Gauss quadrature. A transform is smooth, so for many frequencies it is interpolated."""
    from scipy.interpolate import make_interp_spline

    highest = float(frequencies.max())
    cycles = math.ceil(highest * (shape.end - shape.start))
    if len(frequencies) > 2 * (count := GRID_STEPS_A_CYCLE * (cycles + 1)):
        grid = np.linspace(0, highest, count)
        return np.asarray(make_interp_spline(grid, _transform(shape, grid), SPLINE_DEGREE)(frequencies))
    edges = np.union1d(shape.breaks, np.linspace(shape.start, shape.end, 2 * cycles + 2))
    (nodes, weights), half = legendre.leggauss(GAUSS_NODES), np.diff(edges)[:, None] / 2
    time = (edges[:-1, None] + half * (1 + nodes)).ravel()
    parts = shape(time) * (half * weights).ravel()
    return np.array([parts @ np.exp(-2j * np.pi * frequency * time) for frequency in frequencies])


class Spectrum:
    """Samples taken as one bandlimited waveform, with silence round them and nothing above `bandwidth`.

    lost: the share of their energy that lay above it.
    """

    def __init__(self, waveform: Waveform, bandwidth: float) -> None:
        from scipy import fft

        time, value = evenly_sampled(waveform)
        step = float(time[-1] - time[0]) / (len(time) - 1)
        lead = math.ceil(PADDING / (2 * bandwidth * step))
        _check_count(len(time) + 2 * lead)
        count = fft.next_fast_len(len(time) + 2 * lead, True)
        self.start, self.period = float(time[0]) - lead * step, count * step
        lines = fft.rfft(np.pad(value, (lead, 0)), count, norm="forward")[: (count + 1) // 2]
        kept, energy = math.floor(bandwidth * self.period) + 1, np.abs(lines) ** 2
        self.lines: Complexes = lines[:kept]
        self.frequencies: Floats = np.arange(len(self.lines)) / self.period
        self.lost = float(energy[kept:].sum() / (energy.sum() + 1e-300))

    def sampled(self, rate: float, gains: ArrayLike = 1.0) -> Waveform:
        """With each line times its gain, at a little over this rate, and with the silence."""
        from scipy import fft

        count = self.count_at(rate)
        values = fft.irfft(self.lines * np.asarray(gains), count, norm="forward")
        return Waveform(self.start + self.period / count * np.arange(count), values)

    def count_at(self, rate: float) -> int:
        from scipy import fft

        _check_count(rate * self.period)
        return int(fft.next_fast_len(max(math.ceil(rate * self.period), 2 * len(self.lines)), True))

    def at(self, time: Floats, gains: Complexes | float = 1.0) -> Floats:
        """The same at any times within the period. Gains in several columns give a last axis for those.

        It is a periodic spline, whose coefficients come from dividing the lines by one B-spline's.
        """
        from scipy import fft

        count, lines = self._spline
        values = fft.irfft(lines * np.transpose(gains), count, norm="forward").T
        places = np.clip((time - self.start) / self.period, 0, 1).ravel() * count
        found = _periodic_spline(np.ascontiguousarray(values).reshape(count, -1), _spline_pieces(), places)
        return found.reshape(np.shape(time) + values.shape[1:])

    @cached_property
    def _spline(self) -> tuple[int, Complexes]:
        """Its pieces in a period, and its coefficients' lines."""
        count, taps = self.count_at(10 * self.frequencies[-1]), np.arange(1 - HALF_WIDTH, 1 + HALF_WIDTH)
        own = np.cos(2 * np.pi * self.period / count * np.outer(self.frequencies, taps)) @ _spline_pieces()[0]
        return count, self.lines / own


@cache
def _spline_pieces() -> Floats:
    """The B-splines that reach from one knot to the next, as [power, spline], the earliest first."""
    from scipy.interpolate import BSpline

    spline = BSpline.basis_element(np.arange(-HALF_WIDTH, HALF_WIDTH + 1.0))
    starts = np.arange(HALF_WIDTH - 1.0, -HALF_WIDTH - 1, -1)
    return np.array([spline(starts, order) / math.factorial(order) for order in range(2 * HALF_WIDTH)])


@compiled
def _periodic_spline(coefficients: Floats, pieces: Floats, places: Floats) -> Floats:
    """Each column's spline, with a knot at each whole number. SciPy's general one is slower."""
    values, count = np.zeros((len(places), coefficients.shape[1])), len(coefficients)
    for index in range(len(places)):
        knot = int(places[index])
        for tap in range(2 * HALF_WIDTH):
            weight, own = 0.0, (knot + tap + 1 - HALF_WIDTH) % count
            for order in range(2 * HALF_WIDTH - 1, -1, -1):
                weight = weight * (places[index] - knot) + pieces[order, tap]
            for column in range(coefficients.shape[1]):
                values[index, column] += weight * coefficients[own, column]
    return values


def evenly_sampled(waveform: Waveform) -> tuple[Floats, Floats]:
    """At the usual step. Samples that are even but for the rounding of their times are kept as they are."""
    if len(waveform) < 2 or not (np.isfinite(waveform.value).all() and (np.diff(waveform.time) > 0).all()):
        raise InputError("a waveform needs two finite samples or more, at times that increase")
    first, last = waveform.time[[0, -1]]
    step, time = float(np.median(np.diff(waveform.time))), np.linspace(first, last, len(waveform))
    if np.abs(time - waveform.time).max() < step / 2:
        return time, waveform.value
    time = np.linspace(first, last, min(round((last - first) / step) + 1, max(len(waveform), MOST_RESAMPLED)))
    return time, np.interp(time, waveform.time, waveform.value)


def _check_count(count: float) -> None:
    if count > MOST_SAMPLES:
        raise InputError(
            f"the waveform would need over {MOST_SAMPLES:,} samples: check the bandwidth, or cut it"
        )


@lru_cache(maxsize=16)
def mean_gain(kernel: Kernel, bandwidth: float) -> float:
    """The rms of the filter's gain over the band."""
    return float(np.sqrt(np.mean(np.abs(frequency_response(kernel, np.linspace(0, bandwidth, 65))) ** 2)))


def occupied_bandwidth(waveform: Waveform, share: float = 1e-6) -> float:
    """The frequency above which lies only this share of the energy that varies."""
    time, value = evenly_sampled(waveform)
    energy = np.abs(np.fft.rfft((value - value.mean()) * np.kaiser(len(value), 6), 2 * len(value))) ** 2
    if not np.ptp(value):
        raise InputError("the waveform is flat")
    above = np.cumsum(energy[::-1])[::-1] / energy.sum()
    return float(np.fft.rfftfreq(2 * len(value), np.ptp(time) / (len(time) - 1))[above > share][-1])
