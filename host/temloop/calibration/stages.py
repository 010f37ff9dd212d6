"""The stages of one channel's fit: a coarse pilot, then the kernel's extent, its corners, and the noise.

Lengths are in widths of the kernel's main lobe.
"""

from dataclasses import replace

import numpy as np

from temloop.calibration.alignment import Alignment, Lobe, highest_lobe, rough_lobe, usual_spacing
from temloop.calibration.channel_fit import (
    FIRST_SPIKES,
    MOST_BODY_KNOTS,
    ChannelFit,
    first_variances,
    first_whitener,
)
from temloop.calibration.regression import Guess, Problem
from temloop.calibration.screening import NOT_THEIRS, check_belonging, surely_whole, without_missed_spikes
from temloop.calibration.smoothing import Solution, place_knots
from temloop.equations.rows import Rows
from temloop.model.errors import InputError
from temloop.model.kernels import SPLINE_DEGREE
from temloop.model.records import Events, Waveform
from temloop.model.signal import Signal
from temloop.model.triggers.base import Faults, Trigger

PILOT_STEP, PILOT_LENGTH = 1 / 8, 12.0
# Where a pilot's tail begins, and its widest step. Few rows end there, so a supple tail bends to fit a row
# that hides a missed spike. A stiff one shows it.
STIFF, SUPPLE = (0.5, 3.0), (3.0, 0.5)
# With no scenario, the response is first taken to begin this long before an event's time.
UNKNOWN_LEAD = 0.01
EARLIER_STARTS = (0.1, 0.4, 1.2)
LENGTHS_IN_BODIES = (2.0, 4.0, 8.0, 16.0)
# The body ends where the kernel last exceeds this fraction of its peak.
BODY_HEIGHT = 0.04
# A larger model must gain this much log-evidence, or leave only this fraction of the variance.
CLEARLY_BETTER, CLEARLY_SMALLER = 8.0, 0.75
MOST_HALVINGS = 5
MOST_ONSET_POWER = 8
# Knots are added where the roughness is this fraction of its largest.
CORNER = 0.01
# A clock error within this many deviations of 0 is noise, and would only grow over a long recording.
CLOCK_SIGNIFICANCE = 3.0
# Two crystals differ by some 30 ppm. Clocks that agree to a tenth of that are taken to be one.
ONE_CLOCK = 3e-6


def first_fit(
    trigger: Trigger,
    rows: Rows,
    known: Events,
    alignment: Alignment,
    signal: Signal | None,
    impulse: Waveform | None,
) -> tuple[ChannelFit, int]:
    """A fit on fine knots, with guessed noise, and the count of missed spikes.

    Fails if the known events don't explain the rows.
    """
    lobe = rough_lobe(rows, known, alignment)
    problem = _during_known_events(trigger, rows, known, alignment, lobe)
    start = (
        signal.pulse.outline().time_of_fraction(1e-6)
        if signal and signal.pulse
        else -UNKNOWN_LEAD * lobe.width
    )
    # A wide pulse fires spikes before its centre.
    ahead = np.diff(
        np.searchsorted(problem.rows["end"], problem.known.time[:, None] + [-lobe.width / 4, start])
    )
    causal = alignment.same_clock and (
        signal is not None or lobe.rise > lobe.width / 10 or (ahead > 0).mean() < 0.2
    )
    start = min(start, lobe.rise - lobe.width * (UNKNOWN_LEAD if causal else 0.5))
    fit = _pilot(problem.keeping(surely_whole(problem, lobe.width)), lobe, start, alignment, impulse, STIFF)
    fit = _pilot(without_missed_spikes(fit, problem)[0].problem, lobe, start, alignment, impulse, SUPPLE)
    check_belonging(fit)
    # A penalty that adapts would bend the kernel around a missed spike, so those go first.
    fit = without_missed_spikes(fit, problem)[0].improved(2, adapt=True)
    fit = replace(fit, lobe=highest_lobe(*fit.outline()))
    start, body = start if causal else onset(fit) - fit.lobe.width / 8, _body_end(fit)
    fit = fit.with_extent(start, body, start + 4 * (body - start)).improved(2)
    return without_missed_spikes(fit, problem)


def finished(fit: ChannelFit, *, start_known: bool) -> ChannelFit:
    # Input noise would pass for what a short or stiff kernel leaves, so it is allowed for last.
    for _ in range(2):
        fit = fit.in_surroundings().with_noise(smooth=False).improved(2, adapt=True)
    fit = _with_best_extent(fit, start_known).improved(2, adapt=True)
    return _with_corners(fit.in_surroundings()).with_noise().in_surroundings().improved(2)


def on_one_clock(fits: list[ChannelFit]) -> tuple[list[ChannelFit], float]:
    """Fit again with the channels' mean clock error held, and give that mean's deviation."""
    precisions = np.array([_solution(fit).others_std[-1] for fit in fits]) ** -2.0
    error = float(np.average([fit.guess.faults.clock_error for fit in fits], weights=precisions))
    deviation = float(precisions.sum() ** -0.5)
    if abs(error) <= CLOCK_SIGNIFICANCE * deviation:
        error, deviation = 0.0, deviation * (CLOCK_SIGNIFICANCE * deviation > ONE_CLOCK)

    def held(fit: ChannelFit) -> ChannelFit:
        guess = replace(fit.guess, faults=fit.guess.faults._replace(clock_error=error))
        return replace(fit, guess=guess, clock_free=False).improved(2)

    return list(map(held, fits)), deviation


def onset(fit: ChannelFit) -> float:
    """Where the kernel begins, if it rises as a power of time up to the first spikes."""
    seen = float(np.quantile(fit.lags(), FIRST_SPIKES))
    lag, step = np.linspace(fit.guess.knots[0], seen, 1000, retstep=True)
    value = fit.guess(lag)
    area, height, slope = np.trapezoid(value, lag), value[-1], (value[-1] - value[-2]) / step
    power = 1 / np.clip(1 - area * slope / height**2, 1 / MOST_ONSET_POWER, 1)
    return float(seen - np.clip(np.nan_to_num(power * area / height), 0, fit.lobe.width))


def _solution(fit: ChannelFit) -> Solution:
    assert fit.solution is not None
    return fit.solution


def _during_known_events(
    trigger: Trigger, rows: Rows, known: Events, alignment: Alignment, lobe: Lobe
) -> Problem:
    """Other signals may come before and after the known events."""
    problem = Problem(rows.copy(), Events(known.time - known.time[0], known.amplitude), trigger)
    problem.rows["start"] -= alignment.first
    problem.rows["end"] -= alignment.first
    spacing = max(usual_spacing(known), lobe.fall + lobe.width)
    end = (problem.known.time[-1] + 0.8 * spacing) * (1 + alignment.clock_error)
    during = (problem.rows["start"] > -spacing) & (problem.rows["end"] < end)
    if during.sum() < 2 * len(known):
        raise InputError(
            f"{NOT_THEIRS}, or are too weak: {len(known)} fired {during.sum()} spikes on a channel"
        )
    return problem.keeping(during)


def _pilot(
    problem: Problem,
    lobe: Lobe,
    start: float,
    alignment: Alignment,
    impulse: Waveform | None,
    tail: tuple[float, float],
) -> ChannelFit:
    """A coarse fit, which finds the main lobe and the faults well enough to go on from."""
    body, end = (lobe.fall + length * lobe.width for length in (tail[0], PILOT_LENGTH))
    step = max(PILOT_STEP * lobe.width, (body - start) / MOST_BODY_KNOTS)
    knots = place_knots(start, body, end, step, tail[1] * lobe.width)
    guess = Guess(knots, np.zeros(len(knots) + SPLINE_DEGREE - 1), Faults(clock_error=alignment.clock_error))
    whitener = first_whitener(problem, lobe)
    fit = ChannelFit(problem, guess, lobe, whitener, 0 * first_variances(lobe), np.ones(len(knots)), impulse)
    return fit.improved(3)


def _body_end(fit: ChannelFit) -> float:
    lag, value = fit.outline()
    return float(lag[np.abs(value) > BODY_HEIGHT * np.abs(value).max()][-1] + fit.lobe.width / 3)


def _with_best_extent(fit: ChannelFit, start_known: bool) -> ChannelFit:
    """The shortest kernel that no longer one clearly beats."""
    start, body, width = fit.guess.knots[0], _body_end(fit), fit.lobe.width

    def tried(first: float, last: float) -> ChannelFit:
        return fit.with_extent(first, body, last).improved(2, adapt=True)

    best, *others = (tried(start, start + factor * (body - start)) for factor in LENGTHS_IN_BODIES)
    for longer in others:
        if _solution(longer).evidence > _solution(best).evidence + CLEARLY_BETTER:
            best = longer
    # Hardly a spike falls at the start, so only a smaller residual shows that the kernel begins earlier.
    for earlier in () if start_known else EARLIER_STARTS:
        longer = tried(start - earlier * width, best.guess.knots[-2])
        if _solution(longer).variance < CLEARLY_SMALLER * _solution(best).variance:
            best = longer
    return best


def _with_corners(fit: ChannelFit) -> ChannelFit:
    """Halve the knot spacing where the kernel is roughest, for as long as that clearly helps."""
    for _ in range(MOST_HALVINGS):
        knots = fit.guess.knots
        roughness = _solution(fit).roughness * (knots > np.quantile(fit.lags(), FIRST_SPIKES))
        rough = np.convolve(roughness > CORNER * roughness.max(), np.ones(3), "same")[:-1] > 0
        finer = fit.with_knots(np.union1d(knots, (knots[:-1] + knots[1:])[rough] / 2)).improved(3, adapt=True)
        if (
            len(knots) > 2 * MOST_BODY_KNOTS
            or _solution(finer).variance > CLEARLY_SMALLER * _solution(fit).variance
        ):
            break
        fit = finer.with_noise(smooth=False).improved(1)
    return fit
