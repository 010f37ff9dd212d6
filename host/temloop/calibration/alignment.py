"""Find where the known events lie among the spikes, and roughly what the kernel looks like.

The spike rate follows the filter's output, so its correlation with the known amplitudes is a blurred
kernel. The clock's rate is the one that makes this correlation sharpest.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from temloop.equations.rows import Rows
from temloop.model.records import Events, Floats

MOST_CLOCK_ERROR = 0.01
BINS_PER_SPACING = 24
FIRST_EVENTS = 128
LAGS = 769
# Clocks agree if the response reaches half height this many of its widths after an event.
SAME_CLOCK_RISE = (-0.75, 1.75)
# With a periodic stimulus many offsets fit; 0 wins if its correlation is this fraction of the best.
NEARLY_AS_GOOD = 0.7


@dataclass(frozen=True)
class Lobe:
    """The highest lobe of a curve: where it peaks, and where it rises and falls through half height."""

    rise: float
    peak: float
    fall: float

    @property
    def width(self) -> float:
        return self.fall - self.rise


@dataclass(frozen=True)
class Alignment:
    """The mcu's clock reads `first` at the first known event, and runs 1 + `clock_error` fast."""

    first: float
    clock_error: float
    same_clock: bool


def highest_lobe(time: Floats, value: Floats) -> Lobe:
    """Of lobes nearly as high as each other, the first."""
    size = np.abs(value)
    seed = int(np.argmax(size > 0.8 * size.max()))
    low = np.flatnonzero(value * np.sign(value[seed]) < size.max() / 2)
    rise, fall = low[low < seed].max(initial=0), low[low > seed].min(initial=len(time) - 1)
    return Lobe(time[rise], time[rise + int(size[rise : fall + 1].argmax())], time[fall])


def usual_spacing(known: Events) -> float:
    return float(np.quantile(np.diff(known.time), 0.6))


def mean_output(rows: Rows, edges: Floats) -> Floats:
    """What drives the trigger between edges, along the last axis: the filter's output, or its slope."""
    lasted = 1.0 if rows["spans"][0] else np.gradient(rows["end"])
    gathered: Floats = np.interp(edges, rows["end"], np.cumsum(rows["value"] * lasted))
    return np.diff(gathered) / np.diff(edges)


def _blurred_kernel(rows: Rows, starts: Floats, amplitudes: Floats, lags: Floats) -> Floats:
    return amplitudes @ mean_output(rows, starts[:, None] + lags)


def _coarse(rows: Rows, known: Events, stated: float | None) -> tuple[float, float]:
    """The mcu's time at the first event's peak, and the clock error, to a bin."""
    since, amplitudes = known.time[:FIRST_EVENTS] - known.time[0], known.amplitude[:FIRST_EVENTS]
    spacing, span = usual_spacing(known), known.time[-1] - known.time[0]
    step = max(spacing / BINS_PER_SPACING, span / 2**18)
    # The stimulus lies where the output is busiest, however long the recording.
    busy = np.append(0, np.cumsum(np.abs(rows["value"])))
    busiest = rows["end"][np.argmax(busy[np.searchsorted(rows["end"], rows["end"] + span)] - busy[:-1])]
    edges = np.arange(busiest - span - 4 * spacing, busiest + 2 * span, step)
    size = fft.next_fast_len(len(edges) + int(2 * since[-1] / step))
    output = fft.rfft(mean_output(rows, edges), size)
    count = min(int(MOST_CLOCK_ERROR * since[-1] / step), 64)
    errors = np.linspace(-1, 1, 2 * count + 1) * MOST_CLOCK_ERROR * (count > 0)
    expected = known.time[0] + (stated or 0.0)
    agreeing = (edges > expected - spacing / 4) & (edges < expected + 1.5 * spacing)
    best, best_agreeing = (0.0, 0.0, 0.0), (0.0, expected, 0.0)
    for error in errors:
        comb = np.bincount(np.round(since * (1 + error) / step).astype(int), amplitudes)
        match = np.abs(fft.irfft(output * fft.rfft(comb, size).conj(), size)[: len(edges)])
        best = max(best, (match.max(), edges[match.argmax()], error))
        match *= agreeing
        best_agreeing = max(best_agreeing, (match.max(), edges[match.argmax()], error))
    return (best_agreeing if stated is not None or best_agreeing[0] > NEARLY_AS_GOOD * best[0] else best)[1:]


def align(rows: Rows, known: Events, stated_offset: float | None, lead: float) -> Alignment:
    """An event begins `lead` after its time. If the clocks don't agree, `first` is only a guess."""
    peak, error = _coarse(rows, known, stated_offset)
    since, width = known.time - known.time[0], usual_spacing(known)
    count = min(FIRST_EVENTS, len(known))
    for _ in range(4):
        lags = np.linspace(-4, 4, LAGS) * width
        errors = error + np.linspace(-1, 1, 17) * min(width / 4 / since[count - 1], MOST_CLOCK_ERROR)
        kernels = np.array(
            [
                _blurred_kernel(rows, peak + since[:count] * (1 + each), known.amplitude[:count], lags)
                for each in errors
            ]
        )
        sharpest = int((kernels**2).sum(axis=1).argmax())
        lobe = highest_lobe((lags[1:] + lags[:-1]) / 2, kernels[sharpest])
        rise, width = peak + lobe.rise, lobe.width
        peak, error, count = peak + lobe.peak, errors[sharpest], min(4 * count, len(known))
    for first in (
        known.time[0] + (stated_offset or 0.0),
        known.time[0] * (1 + error) + (stated_offset or 0.0),
    ):
        if (
            stated_offset is not None
            or SAME_CLOCK_RISE[0] + min(lead, 0) / width < (rise - first) / width < SAME_CLOCK_RISE[1]
        ):
            return Alignment(first, error, True)
    return Alignment(rise - width / 2, error, False)


def rough_lobe(rows: Rows, known: Events, alignment: Alignment) -> Lobe:
    """A channel's main lobe, as lags after an event."""
    starts = alignment.first + (known.time - known.time[0]) * (1 + alignment.clock_error)
    lobe = Lobe(-usual_spacing(known), 0.0, usual_spacing(known))
    for _ in range(2):
        lags = lobe.peak + np.linspace(-2, 3, LAGS) * lobe.width
        lobe = highest_lobe((lags[1:] + lags[:-1]) / 2, _blurred_kernel(rows, starts, known.amplitude, lags))
    return lobe
