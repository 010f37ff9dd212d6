"""The scan for one more event: a matched filter, with the other events and the nuisance state free to move.

With their columns projected out of g(τ) and of y, an event at τ lowers χ² by (gᵀy)² / gᵀg.
"""

import math

import numpy as np

from temloop.decoder.arithmetic.whitened import Whitened, fill_events
from temloop.equations.algebra import inner_product, project_out
from temloop.equations.responses import Responses
from temloop.equations.rows import EVENT
from temloop.model.compiled import compiled
from temloop.model.records import Floats
from temloop.model.table import blank

# A response has two or three features in a core, and the scan samples each several times.
LEAST_POINTS_A_CORE, MOST_POINTS = 16, 256


@compiled
def scan(
    responses: Responses, problem: Whitened, q: Floats, since: float, sign: int, least_gain: float
) -> tuple[Floats, int]:
    """The times of the two highest peaks over `least_gain`, or fewer; and the count of times that were tried.

    The event begins from `since` on, and has this sign unless that is 0. `q` is from `joint_qr`.
    """
    last, core = problem.rows[q.shape[1] - problem.origin - 1], responses.core
    since = min(since, last.start - core / LEAST_POINTS_A_CORE)
    length, tried, columns = last.end - since, blank(2, EVENT), np.empty((4, q.shape[1]))
    # A peak is as wide as a whitened column over its derivative. Input noise makes that a spike or two.
    tried[0].time, tried[1].time = since - responses.onset, since + length / 2 - responses.onset
    fill_events(problem, tried, columns, True)
    step = core / LEAST_POINTS_A_CORE
    for own in range(0, 4, 2):
        slope = inner_product(columns, own + 1, columns, own + 1)
        if slope > 0:
            step = min(step, math.sqrt(inner_product(columns, own, columns, own) / slope))
    count = int(min(4 + length / step, float(MOST_POINTS)))
    tried, columns, gains = blank(count, EVENT), np.empty((count, q.shape[1])), np.empty(count + 1)
    for point in range(count):
        tried[point].time = since + length * (point + 0.5) / count - responses.onset
    fill_events(problem, tried, columns, False)
    for point in range(count):
        gains[point] = 1e-20 * inner_product(columns, point, columns, point) + 1e-300  # rounding of gᵀg
    project_out(columns, q)
    for point in range(count):
        match = inner_product(columns, point, q, len(q) - 1)
        power = inner_product(columns, point, columns, point) + gains[point]
        gains[point] = match**2 / power if match * sign >= 0 else 0.0
    gains[count], best, second, times, found = 0.0, least_gain, least_gain, np.empty(2), 0
    for point in range(count):
        gain = gains[point]
        if gain > gains[point - 1] and gain >= gains[point + 1] and gain > second:
            second, times[1], found = gain, tried[point].time, min(found + 1, 2)
            if gain > best:
                best, second, times[0], times[1] = gain, best, times[1], times[0]
    return times[:found], count
