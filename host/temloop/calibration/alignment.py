"""Find where the known input lies among the spikes, and roughly what the kernel looks like.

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
LEAST_FIRST_EVENTS, MOST_FIRST_EVENTS = 8, 128
SEARCHED_STEPS, ERRORS_A_SIDE = 2**16, 64
LAGS = 769
# An event keeps the trigger busy for this share of the intervals, the shortest.
BUSY_SHARE, BUSY_TIMES_A_WIDTH = 0.9, 12
# Events that are far apart need more zooms, before a lobe spans so many lags.
LEAST_ZOOMS, MOST_ZOOMS, LAGS_A_LOBE = 4, 8, 50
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

    @property
    def end(self) -> float:
        """Where a response has mostly passed."""
        return self.fall + self.width


@dataclass(frozen=True, eq=False)
class Comb:
    """The start of a known input, as weights at times `since` it. All of it lasts for `span`."""

    since: Floats
    weights: Floats
    step: float  # of the search
    span: float


@dataclass(frozen=True)
class Alignment:
    """The mcu's clock reads `first` at the known input's start, and runs 1 + `clock_error` fast."""

    first: float
    clock_error: float
    same_clock: bool


def highest_lobe(time: Floats, value: Floats, earliest: float = -np.inf) -> Lobe:
    """Of lobes nearly as high as each other, the first from `earliest` on.

    Evenly spaced events of one sign repeat a blurred kernel at each spacing, the earlier ones included.
    """
    size = np.abs(value) * (time >= earliest)
    seed = int(np.argmax(size > 0.8 * size.max()))
    low = np.flatnonzero(value * np.sign(value[seed]) < size.max() / 2)
    rise, fall = low[low < seed].max(initial=0), low[low > seed].min(initial=len(time) - 1)
    return Lobe(time[rise], time[rise + int(size[rise : fall + 1].argmax())], time[fall])


def usual_spacing(known: Events) -> float:
    return float(np.quantile(np.diff(known.time), 0.6))


def _searched_width(rows: Rows, known: Events) -> float:
    """The spacing, unless events are so far apart that one bin would hold a response, whose area may be 0."""
    intervals = np.sort(np.diff(rows["end"]))
    busy = intervals[: int(BUSY_SHARE * len(intervals))].sum() / len(known)
    return float(min(usual_spacing(known), BUSY_TIMES_A_WIDTH * busy or np.inf))


def mean_output(rows: Rows, edges: Floats) -> Floats:
    """What drives the trigger between edges, along the last axis: the filter's output, or its slope."""
    lasted = 1.0 if rows["spans"][0] else np.gradient(rows["end"])
    gathered: Floats = np.interp(edges, rows["end"], np.cumsum(rows["value"] * lasted))
    return np.diff(gathered) / np.diff(edges)


def _blurred_kernel(rows: Rows, starts: Floats, amplitudes: Floats, lags: Floats) -> Floats:
    return amplitudes @ mean_output(rows, starts[:, None] + lags)


def locate(rows: Rows, comb: Comb, expected: tuple[float, float], *, surely: bool) -> tuple[float, float]:
    """The mcu's time at which the output best matches the comb, and the clock's error, to a step.

    A time within the `expected` range is preferred, and is the only kind if it is `surely` there.
    """
    step, first, last = comb.step, expected[0] - comb.step, expected[1] + 2 * comb.span
    if not surely:
        # In a long recording, the known input is looked for round where the output is busiest.
        ends, busy = rows["end"], np.append(0, np.cumsum(np.abs(rows["value"])))
        busiest = ends[np.argmax(busy[np.searchsorted(ends, ends + comb.span)] - busy[:-1])]
        first = max(busiest - SEARCHED_STEPS * step, ends[0]) - comb.span - (expected[1] - expected[0])
        last = min(busiest + SEARCHED_STEPS * step, ends[-1]) + 2 * comb.span
    edges = np.arange(first, last, step)
    size = fft.next_fast_len(len(edges) + int(2 * comb.since[-1] / step))
    output = fft.rfft(mean_output(rows, edges - step / 2), size)
    count = min(int(MOST_CLOCK_ERROR * comb.since[-1] / step), ERRORS_A_SIDE)
    errors = np.linspace(-1, 1, 2 * count + 1) * MOST_CLOCK_ERROR * (count > 0)
    agreeing = (edges > expected[0]) & (edges < expected[1])
    best, best_agreeing = (0.0, 0.0, 0.0), (0.0, sum(expected) / 2, 0.0)
    for error in errors:
        teeth = np.bincount(np.round(comb.since * (1 + error) / step).astype(int), comb.weights)
        match = np.abs(fft.irfft(output * fft.rfft(teeth, size).conj(), size)[: len(edges)])
        best = max(best, (match.max(), edges[match.argmax()], error))
        match *= agreeing
        best_agreeing = max(best_agreeing, (match.max(), edges[match.argmax()], error))
    return (best_agreeing if surely or best_agreeing[0] > NEARLY_AS_GOOD * best[0] else best)[1:]


def align_events(rows: Rows, known: Events, stated_offset: float | None, lead: float) -> Alignment:
    """An event begins `lead` after its time. If the clocks don't agree, `first` is only a guess."""
    since, width = known.time - known.time[0], _searched_width(rows, known)
    step, expected = max(width / BINS_PER_SPACING, since[-1] / 2**18), known.time[0] + (stated_offset or 0.0)
    # The clock's errors that are tried are a step apart at the last of the first events.
    reached = int((MOST_CLOCK_ERROR * since <= ERRORS_A_SIDE * step).sum())
    count = min(max(reached, LEAST_FIRST_EVENTS), MOST_FIRST_EVENTS, len(known))
    comb = Comb(since[:count], known.amplitude[:count], step, since[-1] + 2 * width)
    peak, error = locate(
        rows, comb, (expected - width / 4, expected + 1.5 * width), surely=stated_offset is not None
    )
    for zoom in range(MOST_ZOOMS):
        lags = np.linspace(-4, 4, LAGS) * width
        errors = error + np.linspace(-1, 1, 17) * min(width / 4 / since[count - 1], MOST_CLOCK_ERROR)
        kernels = np.array(
            [
                _blurred_kernel(rows, peak + since[:count] * (1 + each), known.amplitude[:count], lags)
                for each in errors
            ]
        )
        sharpest = int((kernels**2).sum(axis=1).argmax())
        lobe = highest_lobe((lags[1:] + lags[:-1]) / 2, kernels[sharpest], -usual_spacing(known) / 2)
        rise, is_close = peak + lobe.rise, 2 * lobe.width > width
        # The next errors must span a step of these.
        width = max(lobe.width, width / (len(errors) // 2))
        peak, error, count = peak + lobe.peak, errors[sharpest], min(4 * count, len(known))
        if zoom + 1 >= LEAST_ZOOMS and is_close:
            break
    # The clock's error has acted since time 0, but is known too roughly to go far back with.
    firsts = [expected + known.time[0] * error, expected]
    for first in firsts if abs(known.time[0]) < since[-1] else firsts[::-1]:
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
    for zoom in range(MOST_ZOOMS):
        lags = lobe.peak + np.linspace(-2, 3, LAGS) * lobe.width
        kernel = _blurred_kernel(rows, starts, known.amplitude, lags)
        lobe = highest_lobe((lags[1:] + lags[:-1]) / 2, kernel, -usual_spacing(known) / 2)
        if zoom and lobe.width > LAGS_A_LOBE * (lags[1] - lags[0]):
            break
    return lobe
