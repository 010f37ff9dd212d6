"""Compare a decoder's result with the truth."""

import math
from dataclasses import dataclass
from typing import overload

import numpy as np

from temloop.model.checks import require_positive, require_types
from temloop.model.errors import InputError
from temloop.model.records import DecodedEvents, DecodedWaveform, Events, Floats, Ints, Waveform
from temloop.model.spectra import Spectrum

# A decoded event further than this many T from every true one is invented.
MATCH_WITHIN = 0.5
INTERVAL_95 = 1.96


@dataclass(frozen=True, eq=False)
class Score:
    """found: true events with a decoded one near enough; the others are missed.

    invented: decoded events left over. flagged: decoded events whose status is not `ok`.
    time_errors, in the time scale, and amplitude_errors, as fractions: of each found event, flagged or not.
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


@dataclass(frozen=True, eq=False)
class WaveformScore:
    """`errors` and `truth` are at the times of the samples that lie within the true waveform's.

    coverage: the share of those whose 95 % interval holds the truth.
    """

    errors: Floats
    truth: Waveform
    coverage: float

    @property
    def error_rms(self) -> float:
        return rms(self.errors)

    @property
    def relative_error(self) -> float:
        return self.error_rms / size if (size := rms(self.truth.value)) else math.nan

    @property
    def signal_to_error(self) -> float:
        """In dB."""
        return decibels(self.relative_error)


def rms(values: Floats) -> float:
    """NaN if there are no values."""
    return math.sqrt(np.mean(np.square(values))) if len(values) else math.nan


def decibels(relative_error: float) -> float:
    """The signal-to-error ratio."""
    return -20 * math.log10(relative_error) if relative_error else math.inf


@overload
def score(
    found: Events, truth: Events, time_scale: float | None = None, *, within: float | None = None
) -> Score: ...
@overload
def score(found: Waveform, truth: Waveform, *, bandwidth: float | None = None) -> WaveformScore: ...
def score(
    found: Events | Waveform,
    truth: Events | Waveform,
    time_scale: float | None = None,
    *,
    within: float | None = None,
    bandwidth: float | None = None,
) -> Score | WaveformScore:
    """Any decoder's events against the true ones, or its waveform against the true one.

    time_scale: the unit of the time errors, such as a machine's T. Without it they are in seconds.
    within: how many seconds apart two events may be, and still be a pair. The default is half the time
        scale, or else a quarter of the true events' usual spacing.
    bandwidth: true samples are joined by the sinc function, without what lies above this; else by lines.
    """
    require_types(
        found=(found, Events | Waveform), truth=(truth, Events if isinstance(found, Events) else Waveform)
    )
    given = {"time_scale": time_scale, "within": within, "bandwidth": bandwidth}
    require_positive(**{name: value for name, value in given.items() if value is not None})
    if isinstance(found, Waveform) or isinstance(truth, Waveform):
        return _of_waveform(found, truth, bandwidth)  # type: ignore[arg-type]
    gaps = np.diff(np.unique(truth.time))
    usual = MATCH_WITHIN * time_scale if time_scale else float(np.median(gaps)) / 4 if len(gaps) else math.inf
    return _of_events(found, truth, time_scale or 1.0, within or usual)


def _of_waveform(found: Waveform, truth: Waveform, bandwidth: float | None) -> WaveformScore:
    found = found[
        (found.time >= truth.time.min(initial=math.inf)) & (found.time <= truth.time.max(initial=-math.inf))
    ]
    if not len(found):
        raise InputError("no sample lies within the true waveform's times")
    true = (
        Spectrum(truth, bandwidth).at(found.time)
        if bandwidth
        else np.interp(found.time, truth.time, truth.value)
    )
    errors = found.value - true
    stated = found.value_std if isinstance(found, DecodedWaveform) else None
    return WaveformScore(errors, Waveform(found.time, true), _covered(errors, stated))


def _covered(errors: Floats, deviations: Floats | None) -> float:
    stated = deviations is not None and len(errors)
    return float(np.mean(np.abs(errors) <= INTERVAL_95 * deviations)) if stated else math.nan  # type: ignore[operator]


def _of_events(decoded: Events, truth: Events, time_scale: float, within: float) -> Score:
    true, found = _pair(truth, decoded, within)
    late = decoded.time[found] - truth.time[true]
    excess = decoded.amplitude[found] - truth.amplitude[true]
    stated = decoded if isinstance(decoded, DecodedEvents) else None
    deviations = (None, None) if stated is None else (stated.time_std[found], stated.amplitude_std[found])
    return Score(
        found=len(found),
        missed=int(np.count_nonzero(truth.amplitude)) - len(found),
        invented=len(decoded) - len(found),
        flagged=0 if stated is None else int(np.count_nonzero(stated.status != "ok")),
        time_errors=late / time_scale,
        amplitude_errors=excess / truth.amplitude[true],
        true_index=true,
        decoded_index=found,
        coverage=(_covered(late, deviations[0]), _covered(excess, deviations[1])),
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
    for true in (order := np.argsort(truth.time, kind="stable"))[truth.amplitude[order] != 0].tolist():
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
