"""Where the next window begins, if the compiled loop didn't take it."""

import math
from dataclasses import dataclass

from temloop.decoder.arithmetic.activity import first_active, first_guess
from temloop.decoder.arithmetic.kalman import State
from temloop.decoder.arithmetic.plain import Position
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Event, Rows, as_table, first_row_after


@dataclass(slots=True)
class Notice:
    time: float
    event: Event | None = None  # a rough one, if a row was active
    is_explained: bool = False  # whether that is a fit to the first rows


def notice(
    responses: Responses, rows: Rows, position: Position, tails: Estimates, known: list[Event], state: State
) -> Notice:
    """At the first active row; but no later than an open event needs, or than a reach after the next row."""
    ends, cursor = rows["end"], position.cursor
    latest = ends[cursor] + responses.reach if cursor < len(rows) else math.inf
    for event in known:
        if not event.carried:
            first = max(first_row_after(rows, event.time + responses.onset), cursor)
            latest = min(latest, ends[first]) if first < len(rows) else latest
        elif not event.reported or latest > position.boundary + 2 * responses.reach:
            latest = min(latest, position.boundary)
    first, stop = max(first_row_after(rows, position.checked), cursor), first_row_after(rows, latest)
    active = first_active(responses, rows[:stop], first, tails, table := as_table(known), state)
    if active >= stop:
        return Notice(float(latest))
    noticed, scale = float(ends[active]), 1 + state.components["value"][0]
    start = noticed - position.lag
    time, amplitude, has_converged = first_guess(
        responses, rows[cursor:], active - cursor, tails, table, start, scale
    )
    return Notice(noticed, Event(time if has_converged else start, amplitude), has_converged)
