"""Take a window's rows in stages, so that the search meets its events one at a time."""

import math

from temloop.decoder.events.assumptions import FAILS, Assumptions
from temloop.decoder.events.problem import Fit, Problem
from temloop.decoder.events.search import improved
from temloop.equations.rows import Event, as_table, first_row_after

# A stage is as long as a response's rise, which fixes an event. None is cut once it is as short as events
# can be close.
LONGEST_IN_CORES, SHORTEST_IN_CORES = 0.25, 0.05
# A stage that holds most of an event can take it for a shift of its neighbours, so in a crowd there are
# this many from one event to the next.
STAGES_AN_EVENT = 3
# Two rows fix an event, and two more check it. Where that many hold several events, later stages check it.
ROWS_TO_FIX, LEAST_ROWS = 2, 4


def search_in_stages(problem: Problem, known: list[Event], since: float) -> Fit:
    """Explain the rows after the time `since`, given that `known` explain those before.

    The fit ends early where a stage won't fit.
    """
    rows, lead, burst = problem.window.rows, problem.window.lead, problem.assumed.burst_size
    core = problem.assumed.responses.core
    stride, shortest = (longest := LONGEST_IN_CORES * core), SHORTEST_IN_CORES * core
    checked = done = max(first_row_after(rows, since), lead)
    best, last_stop, least_rows = None, -1, LEAST_ROWS
    while True:
        while stride > max(_spacing(known, problem.assumed) / STAGES_AN_EVENT, shortest):
            stride /= 2
        stop = first_row_after(rows, rows["end"][min(done, len(rows) - 1)] + stride) if len(rows) else 0
        stop = max(stop, least := done + least_rows + (0 if best or known else ROWS_TO_FIX * burst))
        stop = len(rows) if stop + LEAST_ROWS * (stride == longest) > len(rows) else stop
        divisible = not problem.budget.is_spent and stride > shortest and stop > least
        if stop != last_stop:
            fit, last_stop = improved(problem.up_to(stop).fit(known), known, since), stop
        # Several new events at once are easily taken for others.
        if fit.is_within(FAILS) and not (divisible and len(fit.events) > len(known) + burst):
            if stop == len(rows):
                return fit
            best, known, since, done = fit, fit.events, rows["end"][stop - 1], stop
            # Better slopes cost little, unless the covariance is dense.
            is_dense = problem.window.band.shape[1] >= len(rows)
            problem = fit.problem if is_dense else fit.problem.reweighed(fit.table)
        elif divisible:
            stride /= 2
        elif least_rows > ROWS_TO_FIX and not problem.budget.is_spent:
            least_rows = ROWS_TO_FIX
        elif best or checked == lead:
            return best or fit
        else:
            # What was known still explains its own rows. A silence after them may be a new event's doing.
            problem = problem.reweighed(as_table(known), problem.window._replace(heard_until=-math.inf))
            return improved(problem.up_to(checked).fit(known), known, since)


def _spacing(known: list[Event], assumed: Assumptions) -> float:
    return (known[-1].time - known[0].time) / (len(known) - 1) if assumed.is_crowd(known) else math.inf
