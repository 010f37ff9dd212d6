"""One stretch of a trace, and the least-squares fit of events to it.

    trace = Σ amplitude · template(t − time) · (1 + variation) + background

The background is Gaussian with any spectrum, and its strength may change slowly. Both sides are whitened by
that spectrum, but only where it exceeds the error that the pulses' own variation leaves.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

from temloop.decoder.varied.templates import STEPS_A_LOBE, Templates
from temloop.decoder.varied.trace import Readings, Tracer
from temloop.model.records import Floats, Ints, Mask

# In steps: the pieces whose spectra are compared, and the stretch over which the background is steady.
PIECE, STEADY = 32 * STEPS_A_LOBE, 64 * STEPS_A_LOBE
# Whitening stops at the background that would put this share of error on the usual event.
NEGLIGIBLE_ERROR = 0.03
# In steps: the longest move of one iteration, and one that is too short to be worth another.
LONGEST_MOVE, SETTLED, MOST_ITERATIONS = 1.5, 0.15, 6
# A smooth error of the shape has about this many degrees of freedom, of which the size takes one.
SHAPE_FREEDOM = 4
# An event ends where its power is below this share of its peak.
FAINT = 0.01


class Guesses(NamedTuple):
    time: Floats
    shape: Ints
    amplitude: Floats

    def only(self, kept: Mask | Ints) -> Self:
        return type(self)(self.time[kept], self.shape[kept], self.amplitude[kept])


NO_GUESSES = Guesses(np.empty(0), np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True, eq=False)
class Fit:
    """`columns` are each event's whitened template, and `slopes` their change in one step of time."""

    events: Guesses
    columns: Floats
    slopes: Floats
    residual: Floats

    @property
    def model(self) -> Floats:
        return self.events.amplitude @ self.columns


class Powers(NamedTuple):
    """Under each event, as the squares of the amplitudes that would give them.

    noise: what the background adds to the amplitude's variance, were the event alone.
    readings: how many lie under it.
    """

    model: Floats
    residual: Floats
    background: Floats
    noise: Floats
    readings: Floats


class Block:
    def __init__(self, templates: Templates, readings: Readings, grid: Floats) -> None:
        self.templates, self.grid, self._times = templates, grid, readings.time
        self._tracer, self._length = Tracer(readings, grid), fft.next_fast_len(len(grid), True)
        self._raw = self._tracer(readings.value)
        self._heard = (grid > readings.time[0]) & (grid < readings.time[-1])
        self._counts = np.diff(np.searchsorted(readings.time, np.append(grid, np.inf)))
        self._gains, self.trace, self.shapes = np.ones(self._length // 2 + 1), self._raw, templates.traces

    def whiten(self, events: Guesses, usual_amplitude: float, rate: float) -> None:
        """By the spectrum of what these events leave, beyond what usual ones at `rate` a step would make."""
        left = self._raw - events.amplitude @ self._tracer(self._seen(events)[: len(events.time)])
        offset, window = np.median(left) * bool(len(events.time)), np.hanning(PIECE)
        left -= offset
        pieces = np.lib.stride_tricks.sliding_window_view(left, PIECE)[:: PIECE // 4]
        density = np.median(np.abs(fft.rfft(pieces * window)) ** 2, axis=0) / np.log(2) / (window @ window)
        floor = (NEGLIGIBLE_ERROR * usual_amplitude) ** 2 * np.sum(self.templates.traces[0] ** 2)
        usual = usual_amplitude * self.templates.traces[0]
        folded = np.bincount(np.arange(len(usual)) % PIECE, usual, PIECE)
        floor += rate * ndimage.maximum_filter1d(np.abs(fft.rfft(folded)) ** 2, 3)
        gains = np.sqrt(floor / (floor + ndimage.gaussian_filter1d(density, 0.7)))
        self._gains = np.interp(fft.rfftfreq(self._length), fft.rfftfreq(PIECE), gains)
        spread = self._whitened(np.pad(self.templates.traces, ((0, 0), (PIECE // 4,) * 2)))
        self.trace, self.shapes = self._whitened(self._raw - offset), spread

    def cuts(self, events: Guesses) -> Mask:
        """Whether part of each event lies before the first reading, or after the last."""
        first, last = self.templates.lags[[0, -1]]
        return np.asarray((events.time + first < self._times[0]) | (events.time + last > self._times[-1]))

    def matched(self, trace: Floats) -> Floats:
        """For each shape and each time: the least-squares amplitude of one event there."""
        return np.asarray(_correlated(trace, self.shapes) / np.sum(self.shapes**2, axis=1)[:, None])

    def taken_by_one(self, trace: Floats, stretch: float) -> float:
        """The most energy that one event can take from the trace, with the shapes so many times as wide."""
        shapes = ndimage.zoom(self.shapes, (1, stretch), order=1)
        return float((_correlated(trace, shapes) ** 2 / np.sum(shapes**2, axis=1)[:, None]).max())

    def matched_power(self, trace: Floats) -> Floats:
        """For each shape and each time: the square of the amplitude that would have this power there."""
        weights = ndimage.gaussian_filter1d(self.shapes**2, STEPS_A_LOBE)
        return np.asarray(
            np.abs(_correlated(trace**2, weights)) / np.sum(weights * self.shapes**2, axis=1)[:, None]
        )

    def fit(self, events: Guesses) -> Fit:
        """Gauss-Newton on all the times and amplitudes at once."""
        step, count = self.templates.step, len(events.time)
        if not count:
            none = np.empty((0, len(self.grid)))
            return Fit(events, none, none, self.trace)
        for iteration in range(MOST_ITERATIONS):
            both = self._whitened(self._tracer(self._seen(events)))
            solved = _inverse(both) @ (both @ self.trace)
            amplitude, residual = solved[:count], self.trace - solved @ both
            moves = np.divide(solved[count:], amplitude, out=np.zeros(count), where=amplitude != 0)
            longest = LONGEST_MOVE * (1 - iteration / MOST_ITERATIONS)
            events = Guesses(events.time + step * moves.clip(-longest, longest), events.shape, amplitude)
            if np.abs(moves).max(initial=0.0) < SETTLED:
                break
        return Fit(events, both[:count], both[count:], residual)

    def powers(self, fit: Fit, least_noise: float) -> Powers:
        """A trigger's silence hides a background, so the usual shape has at least this much."""
        own = fit.columns**2
        weights = ndimage.gaussian_filter1d(own, STEPS_A_LOBE)
        weights /= np.maximum(np.sum(weights * own, axis=1), 1e-300)[:, None]
        places = np.searchsorted(self.grid, fit.events.time).clip(0, len(self.grid) - 1)
        noise = self.steady(self.matched(fit.residual) ** 2, fit)[fit.events.shape, places]
        background = weights @ self.steady(fit.residual[None] ** 2, fit)[0]
        norms = np.sum(self.shapes**2, axis=1)
        hidden = np.maximum(least_noise * norms[0] / norms[fit.events.shape] - noise, 0)
        under = weights > FAINT * weights.max(axis=1, initial=0.0)[:, None]
        return Powers(
            weights @ fit.model**2,
            weights @ fit.residual**2,
            background + SHAPE_FREEDOM * hidden,
            noise + hidden,
            under @ self._counts,
        )

    def steady(self, squares: Floats, fit: Fit) -> Floats:
        """The running mean of each row, away from the events as far as there is room between them."""
        busy = ndimage.gaussian_filter1d(fit.model**2, STEPS_A_LOBE)
        calm = np.median(fit.residual**2) + 1e-6 * busy.max() + 1e-300
        weights = self._heard * calm / (calm + busy) + 1e-12
        sums = ndimage.uniform_filter1d(np.vstack([weights, weights * squares]), STEADY)
        return np.asarray(np.maximum(sums[1:], 0) / np.maximum(sums[0], 1e-12))

    def _seen(self, events: Guesses) -> Floats:
        """At the readings' times: each event's template, and below those their slopes."""
        templates, count = self.templates, len(events.time)
        seen = np.zeros((2 * count, len(self._times)))
        ends = np.searchsorted(self._times, events.time[:, None] + templates.lags[[0, -1]]).tolist()
        for row, (time, shape, (first, last)) in enumerate(zip(events.time, events.shape, ends, strict=True)):
            lags = self._times[first:last] - time
            seen[row, first:last], seen[row, last:] = templates.at(shape, lags), templates.values[shape, -1]
            seen[count + row, first:last] = np.interp(lags, templates.lags, templates.slopes[shape])
        return seen

    def _whitened(self, traces: Floats) -> Floats:
        return np.asarray(fft.irfft(fft.rfft(traces, self._length) * self._gains, self._length))[
            ..., : traces.shape[-1]
        ]


def crowding(fit: Fit) -> Floats:
    """The factors by which neighbours multiply the variances: a row for amplitudes, and one for times."""
    both = np.vstack([fit.columns, fit.slopes])
    return np.asarray(np.diag(_inverse(both)) * np.sum(both**2, axis=1)).reshape(2, -1).clip(1)


def _correlated(trace: Floats, shapes: Floats) -> Floats:
    """With each row, whose middle is its lag 0."""
    reach, length = shapes.shape[1] // 2, fft.next_fast_len(len(trace) + shapes.shape[1], True)
    products: Floats = fft.irfft(fft.rfft(trace, length) * fft.rfft(shapes[:, ::-1], length), length)
    return products[:, reach : reach + len(trace)]


def _inverse(columns: Floats) -> Floats:
    """Of their normal matrix. A slight ridge keeps two events at one time apart."""
    normal = columns @ columns.T
    ridge = 1e-7 * np.diag(normal) + 1e-12 * np.diag(normal).max(initial=0.0) + 1e-300
    return np.linalg.inv(normal + np.diag(ridge)).astype(float)
