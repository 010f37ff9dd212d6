"""Walk through the rows, window by window.

A window is settled only when all of its rows have come, so the events don't depend on how the spikes were
batched.
"""

import math

import numpy as np

from temloop.decoder.events.doubt import are_sound, hand_on_doubt, is_healing
from temloop.decoder.events.explain import JUMPED, MISFITTED, WITH_HUM, Explanation, as_misfit, explain
from temloop.decoder.events.guess import with_first_guess
from temloop.decoder.events.judge import LONG_ROW_IN_CORES, judged
from temloop.decoder.events.likelihood import EVENT_COST, may_patch_the_kernel, spare_rows
from temloop.decoder.events.memory import (
    CREDIT_A_ROW,
    MOST_CREDIT,
    MOST_STRAIN,
    MOST_TAILS,
    SAMPLES,
    Memory,
    Samples,
)
from temloop.decoder.events.retire import boundary_of, retire
from temloop.decoder.events.search import MOST_EVENTS
from temloop.decoder.events.slow import COSINE, measured, start_afresh, wait, without_faint_hum
from temloop.decoder.events.watch import lesson_is_due, take_sample
from temloop.decoder.events.window import Span, drift_of, weigh
from temloop.decoder.statuses import LEAST_SPARE_ROWS, MISFIT, OK
from temloop.equations.columns import subtract
from temloop.equations.covariance import MOST_DENSE_ROWS, TIMING, is_dense, remove_bias, shared_noise
from temloop.equations.responses import Responses
from temloop.equations.rows import DOUBLED, MISSED, Estimates, Rows, first_row_after, thinned
from temloop.model.compiled import FALSE, TRUE, compiled, lean
from temloop.model.records import Floats

WAITING, PAUSED, LESSON = range(3)

MOST_ROWS, MOST_LEAD = 4096, 24
# A row that is off by this share of its level begins a window. Fainter events are found by its search.
ACTIVITY = 0.05
# A jump of the slow state is rarer than two events together; under strain it is as likely as one.
JUMP_COST, LIKELY_JUMP_COST = 2.25 * EVENT_COST, 1.25 * EVENT_COST
# More misfits in a row than any one cluster of events makes.
LONG_RUN = 8
# Hum that is absent is looked for in all the first windows, and then in one of a few.
FIRST_WINDOWS, LOOK_EVERY = 64, 8


@compiled
def advance(
    responses: Responses,
    memory: Memory,
    ring: Samples,
    rows: Rows,
    ends: tuple[float, float],
    gaps: Floats,
    given: Estimates,
    pause: bool,
) -> int:
    """Go on until rows run out, `given` is full, or the noise must be learned.

    pause: stop too after each window that gives an event.
    ends: the time before which every row has come, and that before which every spike has.
    """
    progress, frame = memory.progress[0], memory.frames[0]
    while progress.cursor < len(rows) or frame.carried:
        noticed, hint = _noticed(responses, memory, rows)
        end = noticed + frame.burst_span + responses.reach
        if ends[0] <= end:
            return WAITING
        if progress.windows:
            wait(memory.slow, noticed - progress.time)
        progress.time = frame.noticed = noticed
        span = _span(responses, memory, rows, end, min(end, ends[1]), gaps)
        _settle(responses, memory, ring, rows, span, hint, end, given)
        if lesson_is_due(ring, memory.sizes):
            return LESSON
        if progress.given + MOST_EVENTS >= len(given) or (pause and progress.given):
            return PAUSED
    return WAITING


@compiled
def _live_tails(responses: Responses, memory: Memory, since: float) -> Estimates:
    stop = first = memory.progress[0].tails
    while (
        first > max(stop - MOST_TAILS, 0)
        and memory.tails[first - 1].time + responses.onset + responses.length > since
    ):
        first -= 1
    return memory.tails[first:stop]


@compiled
def _noticed(responses: Responses, memory: Memory, rows: Rows) -> tuple[float, float]:
    """When the next window's activity begins, and the likely time of a new event there, or NaN."""
    progress, slow = memory.progress[0], memory.slow
    latest = rows[progress.cursor].end + responses.reach if progress.cursor < len(rows) else math.inf
    for event in memory.events[: progress.open]:
        if not event.slot:
            first = max(first_row_after(rows, event.time + responses.onset), progress.cursor)
            latest = min(latest, rows[first].end) if first < len(rows) else latest
        elif not event.given or latest > progress.boundary + 2 * responses.reach:
            latest = min(latest, progress.boundary)
    for index in range(progress.cursor, len(rows)):
        if rows[index].end > latest or rows[index].end <= progress.checked:
            if rows[index].end > latest:
                break
            continue
        row = rows[index : index + 1].copy()
        scale = 1 + slow.parts[0].value
        subtract(responses, row, _live_tails(responses, memory, row[0].start), scale, 0.0)
        subtract(responses, row, memory.events[: progress.open], scale, 0.0)
        offset = slow.parts[2 + 2 * row[0].channel].value
        if abs(row[0].value - offset * row[0].exposure) > ACTIVITY * row[0].level:
            return row[0].end, row[0].end - progress.lag
    return latest, math.nan


@compiled
def _span(
    responses: Responses, memory: Memory, rows: Rows, end: float, heard_until: float, gaps: Floats
) -> Span:
    progress, frame, sizes = memory.progress[0], memory.frames[0], memory.sizes
    cursor, stop = progress.cursor, max(first_row_after(rows, end), progress.cursor)
    first = cursor
    if frame.carried or len(responses.input_noise):
        first = min(
            first_row_after(
                rows, min(frame.noticed, rows[cursor].end if cursor < stop else end) - responses.core
            ),
            cursor,
        )
    most = MOST_DENSE_ROWS if is_dense(sizes) else MOST_ROWS
    first = max(first, cursor - MOST_LEAD * max(1, (stop - cursor) // most))
    kept = thinned(rows[first:stop], most)
    remove_bias(kept, sizes)
    frame.lead = first_row_after(kept, rows[cursor - 1].end) if cursor > first else 0
    oldest, live_from = math.inf, frame.noticed
    for index in range(len(kept)):
        oldest = min(oldest, kept[index].start)
        if index >= frame.lead:
            live_from = min(live_from, kept[index].start)
        # A long row gathers the tails of whatever was misjudged just before it. It stays in doubt as a lead
        # row, or its error would pass for timing noise that the next row shares.
        row, core = kept[index], responses.core
        if row.start < progress.doubted + core and row.end - row.start > LONG_ROW_IN_CORES * core:
            row.variance += (row.level / 2) ** 2
    # Gaps are sorted by both ends. Before one, or before the stream, an event may have begun unheard.
    gap = np.searchsorted(gaps[1], live_from - responses.reach)
    broken = gap < gaps.shape[1] and gaps[0, gap] < end
    if broken:
        progress.broken = frame.noticed
    elif not frame.carried and not progress.misfits:
        progress.broken = progress.patched = -math.inf
    frame.silent_until = -math.inf if broken else heard_until
    frame.last_spike = kept[-1].end if len(kept) else -math.inf
    unheard = responses.reach if broken else responses.core / 2
    first_end = kept[frame.lead].end if frame.lead < len(kept) else frame.noticed
    frame.earliest = max(
        live_from - unheard, first_end - 1.5 * responses.reach, progress.last_given + responses.onset
    )
    tails = _live_tails(responses, memory, oldest)
    return Span(
        memory.frames,
        kept,
        tails,
        memory.summary,
        memory.anchors,
        shared_noise(responses, kept, sizes),
        sizes[TIMING],
    )


@compiled
def _settle(
    responses: Responses,
    memory: Memory,
    ring: Samples,
    rows: Rows,
    span: Span,
    hint: float,
    end: float,
    given: Estimates,
) -> None:
    progress, frame, slow = memory.progress[0], memory.frames[0], memory.slow
    # One misread window can leave a state that fits nothing, and so can never be put right.
    if progress.lost > LONG_RUN:
        start_afresh(slow)
        progress.lost, progress.fresh = 0, progress.windows
    frame.hum_unsure = progress.windows - progress.fresh < FIRST_WINDOWS
    looking = bool(progress.strain) or frame.hum_unsure or not progress.windows % LOOK_EVERY
    looking, believed = looking and slow.parts[-1].role >= COSINE, slow
    if looking:
        believed, present = without_faint_hum(slow)
        for index in range(len(present)):
            slow.parts[index].present = present[index]
    drift = drift_of(responses, span, believed, measured(slow, FALSE))
    jump_cost = JUMP_COST + (LIKELY_JUMP_COST - JUMP_COST) * progress.strain / MOST_STRAIN
    sign, since = frame.sign, max(progress.checked, frame.earliest)
    known = memory.events[: progress.open]
    guessed = with_first_guess(responses, span, known, hint, 1 + drift.mean[0])
    healing, frame.hopeless = is_healing(responses, memory), progress.misfits > LONG_RUN and frame.credit < 0
    if progress.wrong_machine:
        found = as_misfit(responses, span, drift, slow, memory.sizes, known, since, guessed)
    else:
        found = explain(responses, span, drift, slow, known, since, guessed, jump_cost)
        patched = progress.strain == MOST_STRAIN and may_patch_the_kernel(
            responses, found.window, found.fit.events
        )
        if (patched and not healing) or found.cost == math.inf:
            found = as_misfit(responses, span, drift, slow, memory.sizes, known, since, guessed)
    frame.sign, drift, window = sign, found.drift, found.window
    if looking and found.kind not in (WITH_HUM, JUMPED):
        drift = drift_of(responses, found.span, slow, measured(slow, TRUE))
        window = weigh(responses, found.span, drift, found.fit.events, window.scale, FALSE)
    events, mean, covariance = judged(responses, found, drift, window, slow)
    fitted, spare = found.kind != MISFITTED, spare_rows(window, len(window.rows), len(events))
    progress.misfits = 0 if fitted else progress.misfits + 1
    credible = hand_on_doubt(responses, memory, found, window, events, healing)
    if credible and (
        fitted
        or _is_simple(found, events, responses.onset)
        or (found.cost < math.inf and progress.misfits > LONG_RUN)
    ):
        take_sample(ring, drift, window, events, mean, found.fit.chi_square if fitted else math.inf, spare)
    learn = fitted and credible
    if len(window.rows) < len(span.rows) and fitted:
        end = window.rows[-1].end
    _note(responses, memory, found, events, hint, end)
    boundary = boundary_of(responses, window, events, end)
    if not (fitted and are_sound(events, boundary - responses.onset)):
        progress.doubted = boundary
    if not fitted and len(window.rows) > frame.lead:
        frame.misfit_until = min(boundary, window.rows[-1].end)
    _leave_rows(memory, ring, rows, found.span.rows, boundary)
    retire(responses, memory, drift, window, events, boundary, (mean, covariance), learn, given)
    _drop_latecomers(responses, memory, window.rows)


@lean
def _is_simple(found: Explanation, events: Estimates, onset: float) -> bool:
    """Whether a misfit is of the noise or the kernel, and not of a search among events that overlap."""
    frame, close = found.span.frames[0], 0
    for event in events:
        close += abs(event.time - events[0].time) < found.window.core
    whole = 0 < close <= frame.burst_size and events[0].time + onset <= frame.noticed
    return found.cost < math.inf and whole and not frame.carried


@lean
def _note(
    responses: Responses, memory: Memory, found: Explanation, events: Estimates, hint: float, end: float
) -> None:
    progress, frame, strained = memory.progress[0], memory.frames[0], found.kind == MISFITTED
    strained |= may_patch_the_kernel(responses, found.window, events)
    progress.unexplained += found.kind == MISFITTED and not (len(events) or math.isnan(hint))
    for event in events:
        if event.time + responses.onset <= frame.noticed and not event.slot:
            progress.lost = 0 if event.status == OK else progress.lost + (event.status == MISFIT)
            strained |= event.status != OK or abs(event.amplitude) < frame.least_amplitude
            if event.status == OK and not math.isnan(hint):
                progress.lag += (frame.noticed - event.time - progress.lag) / 4
    frame.piled_up += ((len(events) > frame.burst_size) - frame.piled_up) / SAMPLES if len(events) else 0.0
    progress.strain = min(max(progress.strain + (1 if strained else -1), 0), MOST_STRAIN)
    progress.windows, progress.checked = progress.windows + 1, end


@lean
def _leave_rows(memory: Memory, ring: Samples, rows: Rows, marked: Rows, boundary: float) -> None:
    """Move the cursor, and keep the faults of the rows that it passes."""
    progress, frame = memory.progress[0], memory.frames[0]
    stop = max(first_row_after(rows, boundary), progress.cursor)
    place = progress.cursor
    for row in marked[frame.lead :]:
        while place < len(rows) and not (rows[place].end == row.end and rows[place].channel == row.channel):
            place += 1
        # The row after a second stamp starts earlier, even if only the stamp is left behind.
        if place < stop or (
            place < len(rows) and row.start <= boundary and row.back > 0 and place - row.back < stop
        ):
            rows[place].value += (row.start - rows[place].start) * rows[place].start_slope
            rows[place].start, rows[place].exposure = row.start, row.exposure
        if place < stop:
            rows[place].fault = row.fault
            progress.doubled += row.fault == DOUBLED
            progress.missed += row.fault == MISSED and not row.assumed
        place += 1
    # Where nothing has fitted for long, a search is seldom worth its time.
    earned = CREDIT_A_ROW if progress.misfits <= LONG_RUN else CREDIT_A_ROW / 4
    frame.credit = min(max(frame.credit, -MOST_CREDIT) + earned * (stop - progress.cursor), MOST_CREDIT)
    ring.watch[0].rows += stop - progress.cursor
    progress.cursor = stop


@lean
def _drop_latecomers(responses: Responses, memory: Memory, rows: Rows) -> None:
    """An event seen on too few rows to be checked is a poor first guess, so the next window finds it anew."""
    progress = memory.progress[0]
    while progress.open and not memory.events[progress.open - 1].slot:
        began = memory.events[progress.open - 1].time + responses.onset
        first = first_row_after(rows, began)
        if len(rows) - first >= 2 + LEAST_SPARE_ROWS:
            break
        progress.open -= 1
        progress.checked = min(progress.checked, rows[first - 1].end if first else -math.inf)
