"""Decide whether a fit deserves trust."""

import math

from temloop.equations.rows import FEW_SPIKES, MISFIT, OK, UNCERTAIN, Estimates, Model, Rows
from temloop.model.compiled import compiled
from temloop.model.lookup import look_up

# Equations beyond the unknowns that are needed to check a fit.
LEAST_SPARE_ROWS = 2
# An amplitude this many deviations from zero is an event.
SIGNIFICANT = 6.0
MOST_TIME_STD_IN_CORES = 0.1
# The integrator is checked for missing spikes this far into a response.
SILENCE_IN_CORES = 0.6
SILENCE_CHECKS = 4
# An integrator can gather two thresholds unheard, from one trip level to the other.
UNHEARD_THRESHOLDS = 2.5


@compiled
def fits_closely(chi_square: float, spare_rows: int) -> bool:
    """Whether χ² is what the stated noise gives, so that no further event is worth looking for."""
    spare = max(spare_rows, 0)
    return chi_square <= spare + 4 * math.sqrt(2 * spare) + 6


@compiled
def fits(chi_square: float, spare_rows: int) -> bool:
    """Whether χ² is within what noise gives when its size is known only roughly."""
    spare = max(spare_rows, 0)
    return chi_square <= 2 * spare + 6 * math.sqrt(2 * spare) + 10


@compiled
def _would_fire(model: Model, events: Estimates, channel: int, since: float, until: float) -> bool:
    for check in range(1, SILENCE_CHECKS + 1 if since < until else 0):
        time = since + (until - since) * check / SILENCE_CHECKS
        charge, unsure = 0.0, 0.0
        for event in events:
            share = look_up(model.table, channel, time - event["time"])[0]
            share -= (
                math.exp(model.leak[channel] * (since - time))
                * look_up(model.table, channel, since - event["time"])[0]
            )
            charge += event["amplitude"] * share
            unsure += math.sqrt(event["amplitude_variance"]) * abs(share) if model.input_noise else 0.0
        if abs(charge) > UNHEARD_THRESHOLDS * model.threshold[channel] + SIGNIFICANT * unsure:
            return True
    return False


@compiled
def fires_too_early(model: Model, rows: Rows, events: Estimates, time: float) -> bool:
    """Whether the event at `time` would have fired spikes before a channel's first row."""
    for channel in range(len(model.threshold)):
        for row in rows:
            if row["channel"] == channel:
                if _would_fire(model, events, channel, time + model.onset, row["start"]):
                    return True
                break
    return False


@compiled
def _fires_too_late(model: Model, rows: Rows, events: Estimates, time: float) -> bool:
    """Whether it would have fired spikes after a channel's last row."""
    for channel in range(len(model.threshold)):
        last = time + model.onset
        for row in rows:
            if row["channel"] == channel:
                last = row["end"]
        if _would_fire(model, events, channel, last, time + model.onset + SILENCE_IN_CORES * model.core):
            return True
    return False


@compiled
def judge(model: Model, rows: Rows, events: Estimates, chi_square: float) -> None:
    """Set each event's status, and widen its error bars if the fit is worse than the noise explains."""
    spare = len(rows) - 2 * len(events)
    for index in range(len(events)):
        event = events[index]
        heard = 0
        for row in rows:
            heard += row["end"] > event["time"] + model.onset
        excess = max(chi_square / max(spare, 1), 1.0)
        event["time_variance"] *= excess
        event["amplitude_variance"] *= excess
        event["covariance"] *= excess
        sure = event["amplitude"] ** 2 > SIGNIFICANT**2 * event["amplitude_variance"]
        if spare < LEAST_SPARE_ROWS or heard < 2 + LEAST_SPARE_ROWS:
            event["status"] = FEW_SPIKES
        elif not fits(chi_square, spare):
            event["status"] = MISFIT
        elif not (sure and event["time_variance"] < (MOST_TIME_STD_IN_CORES * model.core) ** 2):
            event["status"] = UNCERTAIN
        elif not fits_closely(chi_square / model.noise_margin, spare):
            # In strong noise, a fit with an event missing or misplaced is not much worse than the true one.
            event["status"] = UNCERTAIN
        elif fires_too_early(model, rows, events, event["time"]) or _fires_too_late(
            model, rows, events, event["time"]
        ):
            event["status"] = MISFIT
        else:
            event["status"] = OK
