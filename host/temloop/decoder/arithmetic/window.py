"""A window: the rows that are fitted together, and all that is known of them from before.

Its *live* rows are those that haven't been marginalised. A few earlier ones *lead* into them. They are
whitened with the live rows, which accounts for the noise that both share, and then dropped.
"""

import math
from typing import NamedTuple

from temloop.decoder.arithmetic.activity import first_live
from temloop.equations.covariance import INPUT, MOST_DENSE_ROWS, TIMING, add_shortfall, is_dense, shared_noise
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Rows, first_row_after, thinned
from temloop.model.compiled import compiled, inner, lean
from temloop.model.records import Floats

MOST_ROWS, MOST_LEAD = 4096, 24
# A response rises in about this time, so a longer row reaches back before its event.
LONG_ROW_IN_CORES = 0.25
# In cores. Coarser times seldom lock the time scale.
FINE = 1e-6


class Stream(NamedTuple):
    """What has been heard of one run of a clock."""

    rows: Rows
    gaps: Floats  # their starts and their ends, each sorted
    horizon: float  # every row that ends before this has come
    until: float  # every spike before this has come


class Window(NamedTuple):
    rows: Rows
    lead: int  # the count of rows before the live ones
    band: Floats  # from `shared_noise`
    timing: float  # the variance of a spike's time, beside the tick's
    tails: Estimates  # past events, which are subtracted and no longer fitted
    # The square-root information prior [R z] that marginalised rows left: two rows a carried event, and a
    # column for each one's amplitude and amplitude·shift, for each component of the nuisance state, and for
    # z.
    prior: Floats
    noticed: float  # when activity began; the nuisance state is taken at this time
    earliest: float  # no new event began before this
    near_gap: bool
    # No spike is missing between these times and the rows, so that silence is evidence too.
    heard_from: float
    heard_until: float


@compiled
def open_window(
    responses: Responses,
    stream: Stream,
    cursor: int,
    tails: Estimates,
    prior: Floats,
    variances: Floats,
    scale_variance: float,
    noticed: float,
    end: float,
    doubted: float,
    previous: float,
) -> Window:
    """The rows from `cursor` to the time `end`.

    Events before the time `doubted` may have been misjudged. The last that was reported came at `previous`.
    """
    rows, core, has_input_noise = stream.rows, responses.core, variances[INPUT] > 0
    first, stop = cursor, max(first_row_after(rows, end), cursor)
    if len(prior) or has_input_noise:
        began = min(noticed, rows[cursor].end if cursor < stop else end)
        first = min(first_row_after(rows, began - core), cursor)
    most = MOST_DENSE_ROWS if is_dense(variances) else MOST_ROWS
    first = max(first, cursor - MOST_LEAD * max(1, (stop - cursor) // most))
    kept = thinned(rows[first:stop], most)
    add_shortfall(kept, variances)
    lead = first_row_after(kept, rows[cursor - 1].end) if cursor > first else 0
    oldest, live_from = math.inf, noticed
    for index in range(len(kept)):
        row = kept[index]
        oldest = min(oldest, row.start)
        if index >= lead:
            live_from = min(live_from, row.start)
        # A long row gathers the tails of whatever was misjudged just before it. It stays in doubt as a lead
        # row, or its error would pass for timing noise that the next row shares.
        if row.start < doubted + core and row.end - row.start > LONG_ROW_IN_CORES * core:
            row.variance += (row.level / 2) ** 2
    # In a gap, or before the stream, an event may have begun unheard.
    near_gap = _meets_gap(stream.gaps, live_from - responses.reach, end)
    first_end = kept[lead].end if lead < len(kept) else noticed
    earliest = max(live_from - (responses.reach if near_gap else core / 2), first_end - 1.5 * responses.reach)
    earliest = max(earliest, previous + responses.onset)
    timing = variances[TIMING]
    if has_input_noise and len(kept) and timing + kept[0].jitter < (FINE * core) ** 2:
        # Input noise leaves the scale s unsure, and its column is a tangent. That errs by δs²·core in time,
        # and a fit which trusted the spikes any further would take the error for news of s. All explanations
        # share this noise, or the one with the widest prior would win by its χ² alone.
        timing = max(timing, (core * scale_variance) ** 2 - kept[0].jitter)
    return Window(
        kept,
        lead,
        shared_noise(responses, kept, variances),
        timing,
        tails[first_live(responses, tails, oldest) :],
        prior,
        noticed,
        earliest,
        near_gap,
        math.inf if near_gap or len(prior) else max(earliest - core, doubted),
        -math.inf if near_gap or has_input_noise else min(end, stream.until),
    )


@lean
def rows_reached(rows: Rows, began: float, reach: float) -> int:
    """How many sound rows an event reaches whose response began at this time."""
    count = 0
    for index in range(first_row_after(rows, began), len(rows)):
        count += rows[index].start < began + reach and not rows[index].fault
    return count


@inner
def _meets_gap(gaps: Floats, start: float, end: float) -> bool:
    low, high = 0, gaps.shape[1]
    while low < high:
        middle = (low + high) // 2
        if gaps[1, middle] < start:
            low = middle + 1
        else:
            high = middle
    return bool(low < gaps.shape[1] and gaps[0, low] < end)
