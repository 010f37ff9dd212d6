"""Compare decoded events with the true ones."""

import math
from dataclasses import dataclass

import numpy as np

from temloop.model.records import DecodedEvents, Events, Floats, Ints

# A decoded event further than this many T from every true one is invented.
MATCH_WITHIN = 0.5
INTERVAL_95 = 1.96


@dataclass(frozen=True, eq=False)
class Score:
    """found: true events with a decoded one within T/2; the others are missed.

    invented: decoded events left over. flagged: decoded events whose status is not `ok`.
    time_errors are in T and amplitude_errors are fractions, one for each found event, flagged or not.
    true_index, decoded_index: where each found event stands in the two tables.
    coverage: the share of found times, and of amplitudes, whose 95 % interval holds the truth.
    """

    found: int
    missed: int
    invented: int
    flagged: int
    time_errors: Floats
    amplitude_errors: Floats
    true_index: Ints
    decoded_index: Ints
    coverage: tuple[float, float]

    @property
    def time_rms(self) -> float:
        return rms(self.time_errors)

    @property
    def amplitude_rms(self) -> float:
        return rms(self.amplitude_errors)


def rms(values: Floats) -> float:
    """NaN if there are no values."""
    return math.sqrt(np.mean(np.square(values))) if len(values) else math.nan


def decibels(relative_error: float) -> float:
    """The signal-to-error ratio."""
    return -20 * math.log10(relative_error) if relative_error else math.inf


def score(decoded: DecodedEvents, truth: Events, time_scale: float, *, slack: float = 0.0) -> Score:
    """`slack` is how many seconds the true times may themselves be off."""
    true, found = _pair(truth, decoded, MATCH_WITHIN * time_scale + slack)
    late = decoded.time[found] - truth.time[true]
    excess = decoded.amplitude[found] - truth.amplitude[true]

    def covered(error: Floats, std: Floats) -> float:
        return float(np.mean(np.abs(error) <= INTERVAL_95 * std[found])) if len(found) else math.nan

    return Score(
        found=len(found),
        missed=int(np.count_nonzero(truth.amplitude)) - len(found),
        invented=len(decoded) - len(found),
        flagged=int(np.count_nonzero(decoded.status != "ok")),
        time_errors=late / time_scale,
        amplitude_errors=excess / truth.amplitude[true],
        true_index=true,
        decoded_index=found,
        coverage=(covered(late, decoded.time_std), covered(excess, decoded.amplitude_std)),
    )


def _pair(truth: Events, decoded: Events, window: float) -> tuple[Ints, Ints]:
    """Pair events in order of time: as many pairs as can be, and of those the closest.

    chains[j] is the best pairing so far that uses only decoded events before j, as (count, −Σ distance²,
    pairs). Each true event reaches only the few decoded ones within the window, so the work is linear.
    """
    usable = np.flatnonzero(np.isfinite(decoded.time) & np.isfinite(decoded.amplitude))
    usable = usable[np.argsort(decoded.time[usable], kind="stable")]
    times = decoded.time[usable]
    firsts, lasts = (np.searchsorted(times, truth.time + side * window).tolist() for side in (-1, 1))
    chains: list[tuple[int, float, tuple[object, ...]]] = [(0, 0.0, ())]
    for true in np.flatnonzero(truth.amplitude).tolist():
        first, last = firsts[true], lasts[true]
        chains += chains[-1:] * (last + 1 - len(chains))
        longer = [
            (count + 1, closeness - (times[found] - truth.time[true]) ** 2, (true, found, pairs))
            for found, (count, closeness, pairs) in enumerate(chains[first:last], first)
        ]
        for end, chain in enumerate(longer, first + 1):
            chains[end] = max(chains[end], chains[end - 1], chain, key=lambda each: each[:2])
    rows, link = [], chains[-1][2]
    while link:
        rows.append(link[:2])
        link = link[2]  # type: ignore[assignment]
    true_index, found_index = np.array(rows[::-1], np.int64).reshape(-1, 2).T
    return true_index, usable[found_index]
