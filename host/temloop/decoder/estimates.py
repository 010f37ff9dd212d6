"""The moment methods' own figures for a burst that the fit has found and judged."""

import numpy as np

from temloop.decoder.exact import ExactReproduction
from temloop.decoder.judge import SIGNIFICANT
from temloop.decoder.moments import RIDGE, locate_one
from temloop.decoder.prony import locate_burst
from temloop.equations.rows import FEW_SPIKES, OK, UNCERTAIN, Estimates, Model, Rows
from temloop.model.records import Floats

PASSES = 4
LEAST_RIDGE = 1e-20
# The interval reaches past a burst by this fraction of the burst's length.
MARGIN = 0.15
# A moment estimate further from the best fit than this, in cores or in amplitude, is not `ok`.
MOST_DEPARTURE = 5e-3


def burst_interval(model: Model, burst: Estimates) -> tuple[float, float]:
    first, last = burst["time"][[0, -1]]
    margin = MARGIN * (last - first) + min(3 * np.sqrt(burst["time_variance"].max()), model.core / 8)
    return first - margin, last + margin


def _approximate(model: Model, rows: Rows, burst: Estimates, noticed: float) -> tuple[Floats, Floats]:
    if len(burst) == 1:
        time, amplitude = locate_one(model, rows, noticed, PASSES)
        return np.array([time]), np.array([amplitude])
    # Damp what the noise could do to the moments, and no more.
    noise = np.min(burst["amplitude_variance"] / (burst["amplitude"] * burst["crowding"]) ** 2)
    return locate_burst(
        model, rows, burst_interval(model, burst), len(burst), float(np.clip(noise, LEAST_RIDGE, RIDGE))
    )


def by_moments(
    model: Model, rows: Rows, burst: Estimates, noticed: float, exact: ExactReproduction | None
) -> Estimates:
    """Replace the fitted figures. The distance between the two widens the error bars."""
    result = burst.copy()
    located = exact.locate(rows, burst["time"][0], burst["time"][-1], len(burst)) if exact else None
    result["time"], result["amplitude"] = located or _approximate(model, rows, burst, noticed)
    departed = np.zeros(len(burst), bool)
    for name, scale in (("time", model.core), ("amplitude", np.abs(burst["amplitude"]))):
        departure, variance = result[name] - burst[name], burst[f"{name}_variance"]
        result[f"{name}_variance"] += departure**2
        departed |= ~(np.abs(departure) < MOST_DEPARTURE * scale + SIGNIFICANT * np.sqrt(variance))
    if exact and not located:
        result["status"][result["status"] == OK] = FEW_SPIKES
    result["status"][departed & (result["status"] == OK)] = UNCERTAIN
    return result
