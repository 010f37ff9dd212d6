"""The stages of a fit to known events: a coarse pilot, then the kernel's extent, its corners, and the noise.

Lengths are in widths of the kernel's main lobe.
"""

from dataclasses import replace

import numpy as np

from temloop.calibration.alignment import BUSY_SHARE, Alignment, Lobe, highest_lobe, rough_lobe, usual_spacing
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.diagnosis import Unfit
from temloop.calibration.regression import Problem
from temloop.calibration.screening import check_explained, surely_whole, with_loud_hum, without_missed_spikes
from temloop.calibration.spline_basis import SplineBasis, place_knots
from temloop.calibration.validation import most_evident
from temloop.model.records import Events, Floats, Waveform
from temloop.model.signal import Signal

SplineFit = ChannelFit[SplineBasis]

STEP, WIDEST_STEP = 1 / 20, 1 / 3
MOST_BODY_KNOTS = 160
# The fraction of the spikes that come too early to show the kernel's shape.
FIRST_SPIKES = 0.02
# So long after all but that fraction, a response as high as the body would have fired more.
UNSEEN_AFTER = 2.0
# The kernel counts as seen from the lag of this many-th earliest spike.
FIRST_SEEN = 6
PILOT_STEP, PILOT_LENGTH = 1 / 8, 12.0
# Where a pilot's tail begins, and its widest step. Few rows end there, so a supple tail bends to fit a row
# that hides a missed spike. A stiff one shows it.
STIFF, SUPPLE = (0.5, 3.0), (3.0, 0.5)
# With no scenario, the response is first taken to begin this long before an event's time.
UNKNOWN_LEAD = 0.01
EARLIER_STARTS = (0.1, 0.4, 1.2)
LENGTHS_IN_BODIES = (2.0, 4.0, 8.0, 16.0)
# The body begins and ends where the kernel first and last exceeds this fraction of its peak.
BODY_HEIGHT = 0.04
# A larger model may also win by leaving only this fraction of the variance.
CLEARLY_SMALLER = 0.75
MOST_HALVINGS = 5
MOST_ONSET_POWER = 8
# Knots are added where the roughness is this fraction of its largest.
CORNER = 0.01


def first_fit(
    problem: Problem, known: Events, alignment: Alignment, signal: Signal | None, impulse: Waveform | None
) -> SplineFit:
    """A fit on fine knots, with guessed noise. Fails if the known events don't explain the rows."""
    lobe = rough_lobe(problem.rows, known, alignment)
    known = Events(known.time - known.time[0], known.amplitude)
    problem = _during(problem.since(alignment.first), known, alignment, lobe)
    pulse = signal and signal.pulse
    start = pulse.outline().time_of_fraction(1e-6) if pulse else -UNKNOWN_LEAD * lobe.width
    fired = problem.rows["end"] / (1 + alignment.clock_error)
    # A wide pulse fires spikes before its centre.
    ahead = np.diff(np.searchsorted(fired, known.time[:, None] + [-lobe.width / 4, start]))
    causal = alignment.same_clock and (
        signal is not None or lobe.rise > lobe.width / 10 or (ahead > 0).mean() < 0.2
    )
    start = min(start, lobe.rise - lobe.width * (UNKNOWN_LEAD if causal else 0.5))
    end = lobe.fall + PILOT_LENGTH * lobe.width
    if _crosses_levels(problem):
        # Level crossing's lobe is that of the response's slope, and can be far shorter than the response.
        lag = fired - known.time[np.searchsorted(known.time[1:] + start, fired)]
        end = max(end, 2 * float(np.quantile(lag, BUSY_SHARE)))

    def pilot(rows: Problem, tail: tuple[float, float]) -> SplineFit:
        """A coarse fit, which finds the main lobe and the faults well enough to go on from."""
        body = lobe.fall + tail[0] * lobe.width
        step = max(PILOT_STEP * lobe.width, (body - start) / MOST_BODY_KNOTS)
        basis = SplineBasis(known, place_knots(start, body, end, step, tail[1] * lobe.width), lobe, impulse)
        return ChannelFit.first(rows, basis, alignment.clock_error).robustly(3)

    fit = pilot(problem.keeping(surely_whole(problem, lobe.width)), STIFF)
    fit = with_loud_hum(pilot(without_missed_spikes(fit, problem).problem, SUPPLE))
    check_explained(fit)
    # A penalty that adapts would bend the kernel around a missed spike, so those go first.
    fit = without_missed_spikes(fit, problem).improved(2, adapt=True)
    fit = fit.with_basis(replace(fit.basis, lobe=highest_lobe(*outline(fit))), fit.guess.coefficients)
    first, body = start if causal else onset(fit) - fit.basis.width / 8, _body_end(fit)
    return without_missed_spikes(
        _with_extent(fit, first, body, first + 4 * (body - first)).improved(2), problem
    )


def finished(fit: SplineFit, *, start_known: bool) -> SplineFit:
    # Input noise would pass for what a short or stiff kernel leaves, so it is allowed for last.
    for _ in range(2):
        fit = fit.in_surroundings().with_noise(smooth=False).improved(2, adapt=True)
    fit = _with_best_extent(fit, start_known).improved(2, adapt=True)
    return _with_corners(fit.in_surroundings()).with_noise(smooth=True).in_surroundings().improved(2)


def lags(fit: SplineFit) -> Floats:
    """How long after its event each spike of an event came."""
    began = fit.basis.events.time[fit.problem.owners(fit.guess)]
    found = fit.problem.rows["end"] / (1 + fit.guess.faults.clock_error) - began
    return np.asarray(found[found > fit.basis.knots[0]])


def first_seen(fit: SplineFit) -> float:
    """Spikes that hum or an earlier event fired before the body began say nothing of how it rises."""
    lag, fired = fit.basis.fine_lags(), np.sort(lags(fit))
    in_body = np.abs(_kernel_at(fit, lag)) > BODY_HEIGHT * np.abs(outline(fit)[1]).max()
    return float(fired[min(np.searchsorted(fired, lag[in_body.argmax()]) + FIRST_SEEN, len(fired) - 1)])


def outline(fit: SplineFit) -> tuple[Floats, Floats]:
    """The kernel from the first spikes to well past the last. Elsewhere only its area is known."""
    lag, fired = fit.basis.fine_lags(), np.sort(lags(fit))
    first, last = np.quantile(fired, [FIRST_SPIKES, 1 - FIRST_SPIKES])
    lag = lag[(lag >= min(first, fit.basis.lobe.rise)) & (lag <= last + UNSEEN_AFTER * fit.basis.width)]
    if _crosses_levels(fit.problem):
        # None fires about a peak, where a fit may do anything.
        return lag, np.interp(lag, fired, _kernel_at(fit, fired))
    return lag, _kernel_at(fit, lag)


def onset(fit: SplineFit) -> float:
    """Where the kernel begins, if it rises as a power of time up to the first spikes."""
    seen = float(np.quantile(lags(fit), FIRST_SPIKES))
    lag, step = np.linspace(fit.basis.knots[0], seen, 1000, retstep=True)
    value = _kernel_at(fit, lag)
    area, height, slope = np.trapezoid(value, lag), value[-1], (value[-1] - value[-2]) / step
    power = 1 / np.clip(1 - area * slope / height**2, 1 / MOST_ONSET_POWER, 1)
    return float(seen - np.clip(np.nan_to_num(power * area / height), 0, fit.basis.width))


def _crosses_levels(problem: Problem) -> bool:
    return problem.trigger.spans and not problem.trigger.integrates


def _kernel_at(fit: SplineFit, lag: Floats) -> Floats:
    return fit.basis.terms_at(lag, fit.guess.faults.leak) @ fit.guess.coefficients


def _during(problem: Problem, known: Events, alignment: Alignment, lobe: Lobe) -> Problem:
    """Other signals may come before and after the known events."""
    spacing = max(usual_spacing(known), lobe.end)
    end = (known.time[-1] + 0.8 * spacing) * (1 + alignment.clock_error)
    during = (problem.rows["start"] > -spacing) & (problem.rows["end"] < end)
    if during.sum() < 2 * len(known):
        raise Unfit(f"{during.sum()} spikes of a channel came during the {len(known)} known events")
    return problem.keeping(during)


def _body_end(fit: SplineFit) -> float:
    lag, value = outline(fit)
    return float(lag[np.abs(value) > BODY_HEIGHT * np.abs(value).max()][-1] + fit.basis.width / 3)


def _with_extent(fit: SplineFit, start: float, body_end: float, end: float) -> SplineFit:
    width = fit.basis.width
    step = max(STEP * width, (body_end - start) / MOST_BODY_KNOTS)
    return _with_knots(fit, place_knots(start, body_end, end, step, WIDEST_STEP * width))


def _with_knots(fit: SplineFit, knots: Floats) -> SplineFit:
    basis = replace(fit.basis, knots=knots)
    return fit.with_basis(
        basis, basis.projected(lambda lag: fit.basis.terms_at(lag, 0.0) @ fit.guess.coefficients)
    )


def _with_best_extent(fit: SplineFit, start_known: bool) -> SplineFit:
    start, body, width = fit.basis.knots[0], _body_end(fit), fit.basis.width

    def tried(first: float, last: float) -> SplineFit:
        return _with_extent(fit, first, body, last).improved(2, adapt=True)

    best = most_evident([tried(start, start + factor * (body - start)) for factor in LENGTHS_IN_BODIES])
    # Hardly a spike falls at the start, so only a smaller residual shows that the kernel begins earlier.
    for earlier in () if start_known else EARLIER_STARTS:
        longer = tried(start - earlier * width, best.basis.knots[-2])
        if longer.solution.variance < CLEARLY_SMALLER * best.solution.variance:
            best = longer
    return best


def _with_corners(fit: SplineFit) -> SplineFit:
    """Halve the knot spacing where the kernel is roughest, for as long as that clearly helps."""
    for _ in range(MOST_HALVINGS):
        knots = fit.basis.knots
        # Any spike shows the kernel where it falls, so knots may be added before `first_seen` too.
        roughness = fit.solution.roughness * (knots > np.sort(lags(fit))[FIRST_SEEN])
        rough = np.convolve(roughness > CORNER * roughness.max(), np.ones(3), "same")[:-1] > 0
        finer = _with_knots(fit, np.union1d(knots, (knots[:-1] + knots[1:])[rough] / 2)).improved(
            3, adapt=True
        )
        if (
            len(knots) > 2 * MOST_BODY_KNOTS
            or finer.solution.variance > CLEARLY_SMALLER * fit.solution.variance
        ):
            break
        fit = finer.with_noise(smooth=False).improved(1)
    return fit
