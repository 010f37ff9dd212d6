"""Keep the last windows' residuals, and notice when they no longer suit the noises' variances.

Page's CUSUM tests a variance k times larger, and one k times smaller. A window with χ² on ν degrees of
freedom adds its log-likelihood ratio to each: S ← max(S + [χ²·(1 − 1/k) − ν·ln k]/2, 0).
"""

import math
from typing import NamedTuple, Protocol

from temloop.decoder.arithmetic.regressors import Regressors
from temloop.decoder.arithmetic.whitened import Whitened
from temloop.equations.columns import predicted
from temloop.equations.reml import BLOCK
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Rows
from temloop.model.compiled import lean
from temloop.model.records import Floats
from temloop.model.table import Table, record_type

# So many windows are kept, which gives a variance to a few percent. So many events take a quarter of the
# rows that one keeps, and a window with more is left out.
KEPT, MOST_EVENTS_KEPT = 32, 6
# k, and the sum that raises an alarm: a false one has odds of e^−12.
CHANGE, ALARM = 1.5, 12.0
# One window counts for at most this, so that a lone misfit is no change of noise, and three in a row are.
MOST_EVIDENCE = 5.0
# Timing errors cancel in a sum of neighbouring rows, and a trip level's add up. So a long window's rows are
# kept in runs of this many, which show a level's noise that has an eighth of the timing's variance.
NEIGHBOURS = 16


class Entry(Protocol):
    """One window in the log."""

    rows: int
    events: int
    scale: float
    chi_square: float  # infinite for a misfit
    freedom: int


class Cusum(Protocol):
    rise: float
    fall: float
    windows: int  # logged so far
    fitted: int  # those that were no misfits
    due: int  # the count of windows at which the noise is estimated again in any case; 0 if there is none
    rows: int  # decoded so far, less those that each estimate of the noise must wait for


ENTRY, CUSUM = record_type(Entry), record_type(Cusum)


class ResidualLog(NamedTuple):
    """A ring. Entry i has the rows and residuals from i·BLOCK on."""

    cusum: Table[Cusum]
    entries: Table[Entry]
    rows: Rows
    residuals: Floats
    times: Floats


@lean
def log_residuals(
    log: ResidualLog,
    responses: Responses,
    problem: Whitened,
    regressors: Regressors,
    events: Estimates,
    mean: Floats,
    chi_square: float,
    freedom: int,
) -> None:
    """`mean` is the posterior's, and ends with the nuisance state."""
    cusum, rows, lead, first = log.cusum[0], problem.rows, problem.head - problem.origin, 2 * len(events)
    if freedom < 1 or len(rows) == lead or len(events) > MOST_EVENTS_KEPT:
        return
    place, count = cusum.windows % KEPT, len(rows) - lead
    entry = log.entries[place]
    entry.rows, entry.events, entry.scale = min(count, BLOCK), len(events), problem.scale
    entry.chi_square, entry.freedom = chi_square, freedom
    for index in range(len(events)):
        log.times[place, index] = events[index].time
    for index in range(entry.rows):
        within = index if count <= BLOCK else index % NEIGHBOURS
        source = lead + (index - within) * count // BLOCK + within
        # The row's value is of the events that it was weighed for, and some may have gone since.
        residual = rows[source].target - predicted(responses, rows[source], events, problem.scale)
        residual -= rows[source].by_scale * (mean[first] + 1 - problem.scale)
        for column in range(1, len(regressors.mean)):
            residual -= regressors.columns[column, source] * (mean[first + column] - regressors.mean[column])
        log.rows[place * BLOCK + index], log.residuals[place * BLOCK + index] = rows[source], residual
        kept = log.rows[place * BLOCK + index]
        kept.value, kept.back = kept.target, kept.back if kept.back <= within else 0
    cusum.windows, cusum.fitted = cusum.windows + 1, cusum.fitted + (chi_square < math.inf)
    larger = (chi_square * (1 - 1 / CHANGE) - freedom * math.log(CHANGE)) / 2
    smaller = (chi_square * (1 - CHANGE) + freedom * math.log(CHANGE)) / 2
    cusum.rise = max(cusum.rise + min(larger, MOST_EVIDENCE), 0.0)
    cusum.fall = max(cusum.fall + min(smaller, MOST_EVIDENCE), 0.0)


@lean
def count_rows(cusums: Table[Cusum], count: int, variances: Floats) -> bool:
    """Count these rows as decoded, and return whether the noise should now be estimated."""
    cusum, can_fall = cusums[0], False
    cusum.rows += count
    for index in range(len(variances)):
        can_fall |= variances[index] > 0
    cusum.fall *= can_fall
    return cusum.rows >= 0 and (
        cusum.due <= cusum.windows if cusum.due else max(cusum.rise, cusum.fall) > ALARM
    )
