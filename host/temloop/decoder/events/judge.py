"""Turn a window's posterior into events with error bars, and decide which deserve trust."""

import math

import numpy as np

from temloop.decoder.events.explain import MISFITTED, Explanation, joint_triangle
from temloop.decoder.events.likelihood import CANCELLING_IN_CORES, FITS, is_within, spare_rows
from temloop.decoder.events.refine import project
from temloop.decoder.events.slow import Slow, settle_at_rest
from temloop.decoder.events.window import Drift, Window, fill_events
from temloop.decoder.statuses import (
    FEW_SPIKES,
    LEAST_SPARE_ROWS,
    LONE_SPIKE,
    MISFIT,
    NOISE,
    OK,
    SIGNIFICANT,
    SPAN_MARGIN,
    UNCERTAIN,
)
from temloop.equations.algebra import remove_share, solution, square, whiten
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT, Estimates, first_row_after
from temloop.model.compiled import FALSE, ZERO, compiled, lean
from temloop.model.machine import RANGE_MARGIN
from temloop.model.records import Floats
from temloop.model.table import unfilled

# An amplitude this many deviations from zero is worth a mention.
NOTABLE = 5.0
# In strong noise, a fit with an event misplaced is not much worse than the true one. So a poor fit casts
# doubt on events whose own χ² is under this many times its.
FAINT = 100.0
# In cores: a wrong event bends a later one while its response is high, and an earlier one that still rises.
BENT_BY_EARLIER, BENT_BY_LATER = 0.8, 0.3
# Error bars hold while the fit is linear over six of them: over a core, or over the way to the next event.
MOST_TIME_STD_IN_CORES = 0.1
# Times that are known to this share of their distance come from spikes with no noise.
EXACT = 1e-5
# Events are piled up if this share of windows holds several. A long row is odd from this many deviations.
PILED_UP, ODD_ROW = 0.05, 2.0
# A response rises in about this time, so a longer row reaches back before its event.
LONG_ROW_IN_CORES = 0.25
# Known events reach a little past a signal's sizes, so one within this factor of the largest is unlikely.
NEAR_LARGEST = 1.05
# Parts that drift this far change the gain as well, which spikes can't show.
MOST_SCALE = 0.02


@compiled
def judged(
    responses: Responses, found: Explanation, drift: Drift, window: Window, slow: Slow
) -> tuple[Estimates, Floats, Floats]:
    """The events with their variances and statuses, and the posterior mean and covariance of the slow parts.

    `window` is the explanation's, but for `drift`, which may hold tones that the search took as absent.
    """
    events, stop = found.fit.events.copy(), len(window.rows)
    count, frame = 2 * len(events), window.frames[0]
    lines, triangle = joint_triangle(window, events, stop)
    mean, covariance = solution(triangle, ZERO)
    spreads, doubts = np.zeros(len(mean)), np.zeros(count)
    for line in range(len(drift.places)):
        mean[count + line] += drift.mean[line] if line else window.scale - 1
        spreads[count + line] = slow.parts[drift.places[line]].spread
    slow_mean, slow_covariance = mean[count:].copy(), covariance[count:, count:].copy()
    settle_at_rest(mean, covariance, spreads, doubts)
    if frame.piled_up > PILED_UP:
        _allow_for_hidden_pairs(window, lines, triangle, doubts)
    spare, chi_square = spare_rows(window, stop, len(events)), found.fit.chi_square
    close = is_within(chi_square, spare, FITS)
    excess = 1.0 if close else chi_square / max(spare, 1)
    for index in range(len(events)):
        event, size, shift = events[index], 2 * index, 2 * index + 1
        event.amplitude_variance = excess * (covariance[size, size] + doubts[size])
        event.time_variance = excess * (covariance[shift, shift] + doubts[shift]) / event.amplitude**2
        event.covariance = excess * covariance[size, shift] / event.amplitude
        if _is_sure(responses, event.amplitude, event.amplitude_variance, event.time_variance):
            event.time, event.amplitude = event.time + mean[shift] / mean[size], mean[size]
    _set_crowding(events, triangle)
    columns = triangle.T.copy()
    wrong = found.kind == MISFITTED or abs(slow_mean[0]) > MOST_SCALE + SIGNIFICANT * math.sqrt(
        slow_covariance[0, 0]
    )
    for index in range(len(events)):
        event = events[index]
        heard = event.heard + rows_heard(responses, window, event.time, stop)
        if (
            event.amplitude**2 * square(columns, 2 * index) < NOTABLE**2
            or abs(event.amplitude) < frame.background
        ):
            event.status = NOISE
        elif heard <= 1:
            event.status = LONE_SPIKE
        elif spare + max(event.heard - 2, 0) < LEAST_SPARE_ROWS or heard < 2 + LEAST_SPARE_ROWS:
            event.status = FEW_SPIKES
        elif wrong or event.status == MISFIT:
            event.status = MISFIT
        elif (
            not _is_resolved(responses, window, events, index)
            or _may_be_two(window, lines, events, index)
            or (not close and event.amplitude**2 * square(columns, 2 * index) < FAINT * chi_square)
        ):
            event.status = UNCERTAIN
        elif event.status != UNCERTAIN:
            event.status = OK
    _doubt_neighbours(responses, window, found.span.tails, events)
    return events, slow_mean, slow_covariance


@compiled
def _allow_for_hidden_pairs(window: Window, units: Floats, triangle: Floats, doubts: Floats) -> None:
    """A pair of opposite signs can fire nothing, and leave its charge in the long row before the next event.

    That row weighs most in the event's time. If it is a little odd, `doubts` get the shift without it.
    """
    lead, last, zero = window.frames[0].lead, len(units) - 1, ZERO
    for index in range(lead, len(window.rows)):
        row = window.rows[index]
        if row.fault or not row.spans or row.end - row.start < LONG_ROW_IN_CORES * window.core:
            continue
        line, shares = np.zeros((1, units.shape[1])), triangle.copy()
        line[0, window.head - lead + index] = 1.0
        whiten(window.factor, line, window.head - lead)
        for unit in range(last):
            shares[unit, last] = remove_share(line, zero, units, unit)
        match = remove_share(line.copy(), zero, units, last)
        charge = match / (square(line, zero) + 1e-300)
        if charge * match > ODD_ROW**2:
            shifts = solution(shares, zero)[0]
            for place in range(len(doubts)):
                doubts[place] += (charge * shifts[place]) ** 2


@lean
def _doubt_neighbours(responses: Responses, window: Window, tails: Estimates, events: Estimates) -> None:
    """An unresolved event, or one of an unlikely size, may stand in for several, and bend those near it.

    If those may cancel, as a faint or a huge one's do, even its tail is wrong.
    """
    frame = window.frames[0]
    # The calibrated range has a margin. Among close events, a size within it is more often a sum of two.
    margin = min(RANGE_MARGIN, (frame.most_amplitude / frame.least_amplitude) ** 0.25)
    largest = frame.most_amplitude / margin / min(margin, NEAR_LARGEST)
    for event in events:
        likely = frame.least_amplitude * margin <= abs(event.amplitude) <= largest
        event.suspect = event.status in (UNCERTAIN, FEW_SPIKES) or not (likely or event.status < OK)
    for event in events:
        doubted = event.time + responses.onset < frame.misfit_until + BENT_BY_EARLIER * window.core
        for others in (tails, events):
            for other in others:
                after, size = (other.time - event.time) / window.core, abs(other.amplitude)
                odd = (
                    other.status == FEW_SPIKES
                    or not frame.least_amplitude <= size <= 3 * frame.most_amplitude
                )
                bends = responses.reach / window.core if odd and other.suspect else BENT_BY_EARLIER
                doubted |= after != 0 and -bends < after < BENT_BY_LATER and (other.suspect or event.suspect)
        if doubted and event.status == OK:
            event.status = UNCERTAIN


@lean
def rows_heard(responses: Responses, window: Window, time: float, stop: int) -> int:
    """How many sound live rows, of the first `stop`, an event at this time reaches."""
    rows, began, heard = window.rows, time + responses.onset, 0
    for index in range(max(first_row_after(rows, began), window.frames[0].lead), stop):
        heard += rows[index].start < began + responses.reach and not rows[index].fault
    return heard


@lean
def _is_sure(responses: Responses, amplitude: float, amplitude_variance: float, time_variance: float) -> bool:
    timed = time_variance < (MOST_TIME_STD_IN_CORES * responses.core) ** 2
    return timed and amplitude**2 > SIGNIFICANT**2 * amplitude_variance


@lean
def _is_resolved(responses: Responses, window: Window, events: Estimates, index: int) -> bool:
    event, burst_span = events[index], window.frames[0].burst_span
    for place in range(len(events)):
        other = events[place]
        if abs(other.amplitude) < window.frames[0].background:
            continue
        apart = abs(other.time - event.time)
        blur = math.sqrt(event.time_variance) + math.sqrt(other.time_variance)
        if place != index and apart < responses.core / 2 and not apart > 2 * SIGNIFICANT * blur:
            return False
        # A pair that nearly cancels fires few spikes, and noise lets a pair elsewhere fire the same.
        cancels = (
            event.amplitude * other.amplitude < 0
            and SPAN_MARGIN * burst_span < apart < CANCELLING_IN_CORES * responses.core
        )
        if cancels and blur > EXACT * apart:
            return False
    return _is_sure(responses, event.amplitude, event.amplitude_variance, event.time_variance)


@compiled
def _set_crowding(events: Estimates, triangle: Floats) -> None:
    count = 2 * len(events)
    together = solution(triangle[: count + 1, : count + 1].copy(), ZERO)[1] if count > 2 else triangle
    for index in range(len(events)):
        sizes, shifts, both = 0.0, 0.0, 0.0
        for line in range(2 * index + 2):
            sizes += triangle[line, 2 * index] ** 2
            shifts += triangle[line, 2 * index + 1] ** 2
            both += triangle[line, 2 * index] * triangle[line, 2 * index + 1]
        alone = shifts / (sizes * shifts - both**2)
        events[index].crowding = (
            math.sqrt(together[2 * index, 2 * index] / alone) if count > 2 and alone > 0 else 1.0
        )


@compiled
def _may_be_two(window: Window, units: Floats, events: Estimates, index: int) -> bool:
    """Whether its burst has room, and the spikes would be the same were it two, half a span apart."""
    frame, event, members = window.frames[0], events[index], 0
    for other in events:
        members += abs(other.time - event.time) <= SPAN_MARGIN * frame.burst_span
    if members >= frame.burst_size:
        return False
    halves, lines = unfilled(2, EVENT), np.empty((2, units.shape[1]))
    for side in range(2):
        halves[side] = event
        halves[side].time += (side - 0.5) * frame.burst_span / 2
    fill_events(window, halves, lines, FALSE)
    for entry in range(lines.shape[1]):
        lines[0, entry] = (lines[0, entry] + lines[1, entry]) * event.amplitude / 2
    project(lines, len(lines), units)
    return square(lines, ZERO) < SIGNIFICANT**2
