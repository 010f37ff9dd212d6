"""Give a window's events their error bars, and note the doubts that the posterior casts on each."""

import math
from dataclasses import dataclass

import numpy as np

from temloop.decoder.arithmetic.fit import is_within
from temloop.decoder.arithmetic.kalman import State
from temloop.decoder.arithmetic.outliers import allow_for_hidden_pairs
from temloop.decoder.arithmetic.posterior import Posterior, posterior_of, set_crowding, set_error_bars
from temloop.decoder.arithmetic.whitened import fill_events, joint_qr
from temloop.decoder.arithmetic.window import rows_reached
from temloop.decoder.events.assumptions import CANCELLING_IN_CORES, DWARFED, FITS, Assumptions
from temloop.decoder.events.problem import Fit, Problem
from temloop.decoder.statuses import LEAST_FREEDOM, SIGNIFICANT, SPAN_MARGIN, Doubt
from temloop.equations.algebra import project_out
from temloop.equations.responses import Responses
from temloop.equations.rows import Event, as_list, as_table
from temloop.model.machine import RANGE_MARGIN
from temloop.model.records import Floats

# Noise alone reaches this many deviations less than once in a million tries. An event's cost is 4.5.
NOTABLE = 5.0
# In cores: a wrong event bends a later one while its response is high, and an earlier one that still rises.
BENT_BY_EARLIER, BENT_BY_LATER = 0.8, 0.3
# Error bars hold while the fit is linear over six of them: over a core, or over the way to the next event.
MOST_TIME_STD_IN_CORES = 0.1
# Known events reach a little past a signal's sizes, so one within this factor of the largest is unlikely.
NEAR_LARGEST = 1.05
# Parts that drift this far change the gain as well, which spikes can't show.
MOST_SCALE = 0.02


@dataclass(slots=True)
class Judged:
    problem: Problem
    events: list[Event]
    posterior: Posterior


def judged(fit: Fit, problem: Problem, state: State, *, misfit: bool) -> Judged:
    """`problem` is the fit's, or the same with tones that the search took as absent."""
    assumed, window, count = problem.assumed, problem.window, 2 * len(fit.events)
    responses, table = assumed.responses, as_table(fit.events)
    q, r = joint_qr(problem.whitened, table, problem.stop)
    posterior = posterior_of(r, problem.regressors.mean, problem.whitened.scale)
    if not fit.events:
        return Judged(problem, [], posterior)
    mean = set_error_bars(table, posterior, state, problem.regressors).tolist()
    powers = set_crowding(table, r).tolist()
    allow_for_hidden_pairs(table, problem.whitened, q, r, responses.core)
    # Rows that scatter more than the noise allows give their own variance, as in ordinary regression.
    events, close = as_list(table), is_within(fit.chi_square, fit.freedom, FITS)
    excess = 1.0 if close else fit.chi_square / max(fit.freedom, 1)
    for index, event in enumerate(events):
        event.amplitude_variance *= excess
        event.time_variance *= excess
        event.covariance *= excess
        if _is_sure(event, responses.core) and (size := mean[2 * index]):
            event.time, event.amplitude = event.time + mean[2 * index + 1] / size, size
    scale, scale_std = abs(posterior.mean[count]), np.sqrt(posterior.covariance[count, count])
    misfit = misfit or scale > MOST_SCALE + SIGNIFICANT * scale_std
    live = window.rows[window.lead :]
    for event, power in zip(events, powers, strict=True):
        rows = event.past_rows + rows_reached(live, event.time + responses.onset, responses.reach)
        own_chi_square = event.amplitude * event.amplitude * power
        # A carried event's prior holds a·δτ, so as its size fades its time can run off.
        has_run_off = event.time + responses.onset > window.noticed + 2 * responses.reach + assumed.burst_span
        if own_chi_square < NOTABLE**2 or abs(event.amplitude) < assumed.background or has_run_off:
            event.doubts = Doubt.NOISE
        elif rows <= 1:
            event.doubts = Doubt.LONE_SPIKE
        elif min(fit.freedom + max(event.past_rows - 2, 0), rows - 2) < LEAST_FREEDOM or (
            abs(event.amplitude) < assumed.least_firing
        ):
            event.doubts = Doubt.FEW_ROWS
        elif misfit:
            event.doubts = Doubt.MISFIT
        elif not _is_resolved(assumed, event, events) or _may_be_two(problem, q, event, events):
            event.doubts = Doubt.UNRESOLVED
    _allow_for_patches(events, responses)
    return Judged(problem, events, posterior)


def _allow_for_patches(events: list[Event], responses: Responses) -> None:
    """A faint and doubtful event may patch a flaw, such as new hum. Its neighbours hide as much of that."""
    for patch in (each for each in events if each.doubts):
        for event in events:
            share = abs(patch.amplitude / event.amplitude) if event.amplitude else 1.0
            if share < DWARFED and abs(patch.time - event.time) < responses.reach:
                event.amplitude_variance += patch.amplitude**2
                event.time_variance += (share * responses.core / 4) ** 2


def _is_sure(event: Event, core: float) -> bool:
    timed = event.time_variance < (MOST_TIME_STD_IN_CORES * core) ** 2
    return timed and event.amplitude * event.amplitude > SIGNIFICANT**2 * event.amplitude_variance


def _is_resolved(assumed: Assumptions, event: Event, events: list[Event]) -> bool:
    core = assumed.responses.core
    for other in events:
        apart = abs(other.time - event.time)
        if other is event or not apart < core / 2 or abs(other.amplitude) < assumed.background:
            continue
        may_cancel = apart < CANCELLING_IN_CORES * core and event.amplitude * other.amplitude < 0
        if may_cancel and assumed.burst_size == 1:
            return False
        std = math.sqrt(abs(event.time_variance)) + math.sqrt(abs(other.time_variance))
        if not apart > 2 * SIGNIFICANT * std:
            return False
    return _is_sure(event, core)


def _may_be_two(problem: Problem, q: Floats, event: Event, events: list[Event]) -> bool:
    """Whether its burst has room, and the spikes would be the same were it two, half a span apart."""
    size, span = problem.assumed.burst_size, problem.assumed.burst_span
    if size == 1 or sum(abs(other.time - event.time) <= SPAN_MARGIN * span for other in events) >= size:
        return False
    halves, columns = as_table([event, event]), np.empty((2, q.shape[1]))
    halves["time"] = halves["time"] + np.array([-span, span]) / 4
    fill_events(problem.whitened, halves, columns, False)
    project_out(columns, q)
    return bool(np.sum((event.amplitude * columns.mean(axis=0)) ** 2) < SIGNIFICANT**2)


def doubt_neighbours(problem: Problem, events: list[Event], misfit_until: float) -> None:
    """An unresolved event, or one of an unlikely size, may stand in for several, and bend those near it.

    If those may cancel, as a faint or a huge one's do, even its tail is wrong. So may the rows up to the time
    `misfit_until`, which nothing explained.
    """
    assumed, responses, sound = (
        problem.assumed,
        problem.assumed.responses,
        [each for each in events if not each.doubts],
    )
    if not sound:
        return
    least, most, core = assumed.least_amplitude, assumed.most_amplitude, responses.core
    # The calibrated range has a margin. Among close events, a size within it is more often a sum of two.
    margin = min(RANGE_MARGIN, (most / least) ** 0.25) if least else RANGE_MARGIN
    smallest, largest = least * margin, most / margin / min(margin, NEAR_LARGEST)

    def is_suspect(event: Event) -> bool:
        if event.doubts and event.doubts & (
            Doubt.NOISE | Doubt.LONE_SPIKE | Doubt.UNRESOLVED | Doubt.FEW_ROWS
        ):
            return event.doubts in (Doubt.UNRESOLVED, Doubt.FEW_ROWS)
        return not smallest <= abs(event.amplitude) <= largest

    tails = problem.window.tails
    near = as_list(tails[np.searchsorted(tails["time"], sound[0].time - responses.reach) :])
    others = [(other, is_suspect(other)) for other in near + events]
    for event in sound:
        bent, is_itself_suspect = (
            event.time + responses.onset < misfit_until + BENT_BY_EARLIER * core,
            is_suspect(event),
        )
        for other, suspect in others:
            if other is not event and (suspect or is_itself_suspect):
                may_cancel = other.doubts == Doubt.FEW_ROWS or not least <= abs(other.amplitude) <= 3 * most
                before = responses.reach if suspect and may_cancel else BENT_BY_EARLIER * core
                bent |= -before < other.time - event.time < BENT_BY_LATER * core
        if bent:
            event.doubts = Doubt.BENT
