"""What one event contributes to each equation."""

import numpy as np

from temloop.equations.rows import Estimates, Model, Rows
from temloop.model.compiled import compiled
from temloop.model.lookup import look_up
from temloop.model.records import Floats

# How wrong the unseen start of a calibrated kernel may be, against its size where it was first seen.
GUESSED_AREA_ERROR, GUESSED_HEIGHT_ERROR = 0.15, 1.5


@compiled
def fill_column(table: Floats, rows: Rows, time: float, value: Floats, rate: Floats) -> None:
    """Each row's share of a unit event at `time`, and its derivative by that time."""
    at_end, slope_at_end = 0.0, 0.0
    for index in range(len(rows)):
        row = rows[index]
        at_start, slope_at_start = at_end, slope_at_end
        if row["integrates"] and not (index and row["back"] == 1 and row["start"] == rows[index - 1]["end"]):
            at_start, slope_at_start = look_up(table, row["channel"], row["start"] - time)
        at_end, slope_at_end = look_up(table, row["channel"], row["end"] - time)
        value[index] = at_end - row["carry"] * at_start
        rate[index] = row["carry"] * slope_at_start - slope_at_end


@compiled
def columns_at(table: Floats, rows: Rows, times: Floats) -> Floats:
    """The kernels of the rows, sampled at `times`: one line for each time."""
    values, rate = np.empty((len(times), len(rows))), np.empty(len(rows))
    for index in range(len(times)):
        fill_column(table, rows, times[index], values[index], rate)
    return values


@compiled
def subtract(model: Model, rows: Rows, events: Estimates, doubt: float) -> None:
    """Take events out of the rows, in place. `doubt` times their own variance goes to the rows'."""
    table = model.table
    for event in events:
        time, amplitude = event["time"], event["amplitude"]
        time_variance = min(event["time_variance"], model.core**2)
        amplitude_variance = min(event["amplitude_variance"], amplitude**2)
        bounded = time_variance < model.core**2 and amplitude_variance < amplitude**2
        covariance = event["covariance"] if bounded else 0.0
        for row in rows:
            if row["start"] - time > model.onset + model.length:
                continue
            leak = model.leak[row["channel"]]
            value, slope = look_up(table, row["channel"], row["end"] - time)
            row["end_slope"] += amplitude * (slope + leak * value)
            if row["start"] - time < model.first_seen and model.onset < model.first_seen:
                error = GUESSED_AREA_ERROR if row["integrates"] else GUESSED_HEIGHT_ERROR
                guessed = error * amplitude * look_up(table, row["channel"], model.first_seen)[0]
                unseen = model.first_seen - model.onset
                early, late = (
                    (row["start"] - time - model.onset) / unseen,
                    (row["end"] - time - model.onset) / unseen,
                )
                row["start_doubt"] += (guessed * max(early * (1 - early), 0.0)) ** 2
                row["end_doubt"] += (guessed * max(late * (1 - late), 0.0)) ** 2
            if row["integrates"]:
                at_start, slope_at_start = look_up(table, row["channel"], row["start"] - time)
                row["start_slope"] += amplitude * (slope_at_start + leak * at_start)
                value -= row["carry"] * at_start
                slope -= row["carry"] * slope_at_start
            row["value"] -= amplitude * value
            rate = -amplitude * slope
            variance = value**2 * amplitude_variance + 2 * value * rate * covariance + rate**2 * time_variance
            row["variance"] += doubt * max(variance, 0.0)


@compiled
def first_row_after(rows: Rows, time: float) -> int:
    low, high = 0, len(rows)
    while low < high:
        middle = (low + high) // 2
        if rows[middle]["end"] > time:
            high = middle
        else:
            low = middle + 1
    return low
