"""Silence is evidence too: between two spikes, the charge stayed within the trigger's range.

The rows only hold at their ends. So at a few times t inside each long one, and before the first and after the
last, the events' charge Σ a·[G(t − τ) − exp(−leak·(t − start))·G(start − τ)] is checked against that range.
"""

import math

from temloop.equations.faults import WHOLE
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Rows
from temloop.model.compiled import inner, lean
from temloop.model.lookup import look_up

# Outside the rows the check knows neither the charge, which is under a level, nor the offset, which may add
# half of one.
UNKNOWN_CHARGE = 1.5
# Noise may have cancelled this many of a row's deviations.
NOISE_ALLOWED = 4.0


@lean
def unheard(
    responses: Responses,
    rows: Rows,
    events: Estimates,
    tails: Estimates,
    heard_from: float,
    heard_until: float,
) -> float:
    """Σ (excess / WHOLE)² over the silences, with each one's largest excess of charge in ranges.

    `rows` are from `weigh`. No spike is missing between them and the two times.
    """
    total = 0.0
    for channel in range(len(responses.channels) if len(events) else 0):
        traits, last = responses.channels[channel], math.inf
        if not traits.silence_tells:
            continue
        for index in range(len(rows)):
            row = rows[index]
            if row.channel != channel:
                continue
            noise = 0.0 if row.fault else NOISE_ALLOWED * row.deviation
            if last == math.inf:
                first, slack = row.end if row.assumed else row.start, (1 + UNKNOWN_CHARGE) * row.level + noise
                total += _excess(responses, events, tails, channel, heard_from, first, slack)
            last = row.end
            if not row.fault and row.end - row.start > responses.core / 8:
                # The tails and the offset may have cancelled what they added by the row's end.
                slack = noise + abs(abs(row.target) - row.level) + WHOLE * row.level
                total += _excess(responses, events, tails, channel, row.start, row.end, slack)
        total += _excess(
            responses, events, tails, channel, last, heard_until, UNKNOWN_CHARGE * traits.silent_range
        )
    return total


@inner
def _excess(
    responses: Responses,
    events: Estimates,
    tails: Estimates,
    channel: int,
    since: float,
    until: float,
    slack: float,
) -> float:
    first, worst = max(since, events[0].time + responses.onset), 0.0
    last = min(until, events[len(events) - 1].time + responses.onset + responses.core)
    checks, silent_range = 2 + 2 * len(events), responses.channels[channel].silent_range
    for check in range(1, checks + 1 if first < last else 0):
        time = first + (last - first) * check / (checks + 1)
        own = _charge(responses, events, channel, since, time)
        if abs(own) > slack + silent_range:
            # A past event may have been misjudged, so its tail can only excuse these.
            least = min(abs(own), abs(own + _charge(responses, tails, channel, since, time)))
            worst = max(worst, (least - slack) / silent_range - 1)
    return min(worst / WHOLE, 1e3) ** 2


@inner
def _charge(responses: Responses, events: Estimates, channel: int, since: float, until: float) -> float:
    leak, total = responses.channels[channel].leak, 0.0
    kept = math.exp(leak * (since - until)) if leak else 1.0
    for index in range(len(events)):
        early = look_up(responses.table, channel, since - events[index].time)[0]
        late = look_up(responses.table, channel, until - events[index].time)[0]
        total += events[index].amplitude * (late - kept * early)
    return total
