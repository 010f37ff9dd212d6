"""What each explanation of a window costs, as minus twice its log-probability, and whether it fits."""

import math

from temloop.decoder.events.refine import Fit
from temloop.decoder.events.window import Window
from temloop.equations.faults import WHOLE
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, first_row_after
from temloop.model.compiled import compiled, lean
from temloop.model.lookup import look_up

# Noise alone gives an event this χ² in about one window of a thousand. Such an event is fitted, so that its
# neighbours' error bars allow for it, but judge.py asks more before it reports one.
EVENT_COST = 20.0
# One spike in 250 is faulty.
FAULT_COST = 11.0
# χ² within this many deviations leaves too little for a further event to be worth a search; within this
# many, the rows fit; and past this many, they don't even with a noise that is known only roughly.
ENOUGH, FITS, FAILS = 1.5, 4.0, 8.0
# After the last spike the check knows neither the offset nor the tails, and allows this many levels for them.
UNKNOWN_CHARGE = 1.5
SILENCE_CHECKS = 8
# Two rows fix an event, and a few more tell it from the next.
JUST_BEGUN_ROWS = 6
# A kernel that is a few percent wrong differs from the right one by events this small, or pairs this close.
DWARFED, CANCELLING_IN_CORES = 0.15, 0.05


@lean
def spare_rows(window: Window, stop: int, count: int) -> int:
    """The degrees of freedom of `count` events on the first `stop` rows."""
    frame = window.frames[0]
    spare = 2 * (frame.carried - count)
    for index in range(frame.lead, stop):
        spare += not window.rows[index].fault
    return spare


@compiled
def is_within(chi_square: float, spare: int, deviations: float) -> bool:
    """Whether χ² is within this many deviations, by the bound of Laurent and Massart."""
    return chi_square <= max(spare, 0) + deviations * math.sqrt(2 * max(spare, 0)) + deviations**2 / 2


@lean
def _prior_cost(window: Window, stop: int, events: Estimates) -> float:
    frame, total = window.frames[0], 0.0
    for event in events:
        # A size that the calibration never saw is far less likely than one that it did.
        total += EVENT_COST * (
            1 if frame.least_amplitude <= abs(event.amplitude) <= frame.most_amplitude else 2
        )
    for index in range(frame.lead, stop):
        total += FAULT_COST if window.rows[index].fault else 0.0
    return total


@lean
def cost(responses: Responses, window: Window, stop: int, fit: Fit) -> float:
    frame = window.frames[0]
    for event in fit.events:
        is_early = not (event.slot or event.time + responses.onset >= frame.earliest)
        if is_early or event.amplitude * frame.sign < 0:
            return math.inf
    return (
        fit.chi_square + _prior_cost(window, stop, fit.events) + unheard(responses, window, stop, fit.events)
    )


@lean
def misfit(window: Window, stop: int, fit: Fit, price: float, deviations: float) -> bool:
    """Whether a fit's cost, apart from the prior's, is more than noise gives."""
    spare = spare_rows(window, stop, len(fit.events))
    return not is_within(price - _prior_cost(window, stop, fit.events), spare, deviations)


@lean
def unheard(responses: Responses, window: Window, stop: int, events: Estimates) -> float:
    """A χ² for the spikes that these events would have fired, where the rows have none."""
    frame, rows, total = window.frames[0], window.rows, 0.0
    # The last of a crowd may have only just begun. It is then a stand-in, which the next window finds anew.
    begun = (
        first_row_after(rows, events[-1].time + responses.onset)
        if len(events) > frame.burst_size + 2
        else stop
    )
    stop = begun if 0 < stop - begun < JUST_BEGUN_ROWS else stop
    for channel in range(len(responses.channels) if len(events) else 0):
        if not responses.channels[channel].silence_tells:
            continue
        last = math.inf
        for index in range(frame.lead, stop):
            row = rows[index]
            if row.channel == channel:
                if last == math.inf and frame.silent_until > -math.inf and not frame.carried:
                    # Whatever came before the first spike here is accounted for.
                    unknown = (1 + UNKNOWN_CHARGE) * row.level + FITS * row.deviation * (not row.fault)
                    first = row.end if row.assumed else row.start
                    total += _excess(
                        responses, events, channel, frame.earliest - responses.core, first, unknown
                    )
                last = row.end
                if not row.fault and row.end - row.start > responses.core / 8:
                    # Noise may have cancelled a few times the row's deviation.
                    slack = FITS * row.deviation
                    # The tails and the offset may have cancelled what they added by the row's end.
                    slack += abs(abs(window.target[index]) - row.level) + WHOLE * row.level
                    total += _excess(responses, events, channel, row.start, row.end, slack)
        if stop and rows[stop - 1].end >= frame.last_spike and not len(responses.input_noise):
            total += _excess(
                responses,
                events,
                channel,
                last,
                frame.silent_until,
                UNKNOWN_CHARGE * responses.channels[channel].silent_range,
            )
    return total


@lean
def _excess(
    responses: Responses, events: Estimates, channel: int, since: float, until: float, slack: float
) -> float:
    traits, table, worst = responses.channels[channel], responses.table, 0.0
    first = max(since, events[0].time + responses.onset)
    last = min(until, events[-1].time + responses.onset + responses.core)
    if not first < last:
        return 0.0
    held, checks = 0.0, min(2 + 2 * len(events), SILENCE_CHECKS)
    for event in events:
        held += event.amplitude * look_up(table, channel, since - event.time)[0]
    for check in range(1, checks + 1):
        time = first + (last - first) * check / (checks + 1)
        charge = -held * (math.exp(traits.leak * (since - time)) if traits.leak and held else 1.0)
        for event in events:
            charge += event.amplitude * look_up(table, channel, time - event.time)[0]
        worst = max(worst, (abs(charge) - slack) / traits.silent_range - 1)
    # Charge a quarter of a level past what the checks allow is as unlikely as two further events.
    return 2 * EVENT_COST * min(worst / WHOLE, 1e3) ** 2


@lean
def may_patch_the_kernel(responses: Responses, window: Window, events: Estimates) -> bool:
    """Whether these could be fewer events through another kernel, which can fit just as exactly.

    Such events are dwarfed by a neighbour or nearly cancel one, outside any burst that the signal allows.
    """
    frame, rows = window.frames[0], window.rows
    # The last event may have only just begun, and then its size means nothing.
    if len(events) and len(rows) - first_row_after(rows, events[-1].time + responses.onset) < JUST_BEGUN_ROWS:
        events = events[:-1]
    for event in events if len(events) > frame.burst_size else events[:0]:
        for other in events:
            apart = abs(other.time - event.time) / window.core
            dwarfed = apart < 1 and abs(event.amplitude) < DWARFED * abs(other.amplitude)
            if dwarfed or (apart < CANCELLING_IN_CORES and event.amplitude * other.amplitude < 0):
                return True
    return False


@lean
def has_faint_events(window: Window, events: Estimates) -> bool:
    """Whether some are small enough to be a change of the slow state instead."""
    least, most = math.inf, 0.0
    for event in events:
        least, most = min(least, abs(event.amplitude)), max(most, abs(event.amplitude))
    return least < max(DWARFED * most, window.frames[0].least_amplitude)
