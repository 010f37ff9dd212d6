"""Take a window's rows in stages, so that the search meets its events one at a time."""

from temloop.decoder.events.assumptions import FAILS
from temloop.decoder.events.problem import Fit, Problem
from temloop.decoder.events.search import improved
from temloop.equations.rows import Event, first_row_after

# A stage's length. None is cut once it is as short as events can be close.
LONGEST_IN_CORES, SHORTEST_IN_CORES = 0.25, 0.05
# Two rows fix an event, and two more check it.
LEAST_ROWS = 4


def search_in_stages(problem: Problem, known: list[Event], since: float) -> Fit:
    """Explain the rows after the time `since`, given that `known` explain those before.

    The fit ends early where a stage won't fit.
    """
    rows, lead, assumed = problem.window.rows, problem.window.lead, problem.assumed
    stride = longest = LONGEST_IN_CORES * assumed.responses.core
    checked = done = max(first_row_after(rows, since), lead)
    best, last_stop = None, -1
    while True:
        stop = first_row_after(rows, rows["end"][min(done, len(rows) - 1)] + stride) if len(rows) else 0
        stop = max(stop, done + LEAST_ROWS + (0 if best else 2 * assumed.burst_size))
        stop = len(rows) if stop + LEAST_ROWS * (stride == longest) > len(rows) else stop
        divisible = not problem.budget.is_spent and stride > SHORTEST_IN_CORES * assumed.responses.core
        if divisible and stop == last_stop:
            stride /= 2
            continue
        fit, last_stop = improved(problem.up_to(stop).fit(known), known, since), stop
        # Several new events at once are easily taken for others.
        if fit.is_within(FAILS) and not (divisible and len(fit.events) > len(known) + assumed.burst_size):
            if stop == len(rows):
                return fit
            best, known, since, done = fit, fit.events, rows["end"][stop - 1], stop
            # Better slopes cost little, unless the covariance is dense.
            is_dense = problem.window.band.shape[1] >= len(rows)
            problem = fit.problem if is_dense else fit.problem.reweighed(fit.table)
        elif divisible:
            stride /= 2
        elif best or checked == lead:
            return best or fit
        else:
            # What was known still explains its own rows.
            return improved(problem.up_to(checked).fit(known), known, since)
