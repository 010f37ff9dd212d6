"""The moment methods' own figures, for events that the estimator has found, counted and judged."""

import numpy as np

from temloop.decoder.fri.exact import ExactReproduction
from temloop.decoder.fri.moments import MARGIN, Samples, locate_burst, locate_one
from temloop.decoder.statuses import SIGNIFICANT, Doubt
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates, Rows
from temloop.model.records import Floats

# A moment estimate further from the best fit than this, in cores or in amplitude, is not `ok`.
MOST_DEPARTURE = 5e-3


def by_moments(
    responses: Responses, exact: ExactReproduction | None, rows: Rows, variances: Floats, burst: Estimates
) -> None:
    """Replace the fitted figures, in place. `rows` hold this burst alone."""
    first, last = burst["time"][[0, -1]]
    located = exact.locate(rows, first, last, len(burst)) if exact else None
    if exact and not located:
        burst["doubts"][burst["doubts"] == 0] = Doubt.FEW_ROWS
    if not located and len(burst) == 1:
        located = locate_one(
            Samples.of(responses, rows, variances),
            min(rows[0].end, first + responses.onset + responses.core / 2),
        )
    elif not located:
        slack = min(3 * np.sqrt(burst["time_variance"].max()), responses.core / 8) / (1 + 2 * MARGIN)
        # Damp what the noise could do to the moments, and no more.
        noise = np.min(burst["amplitude_variance"] / (burst["amplitude"] * burst["crowding"]) ** 2)
        located = locate_burst(
            Samples.of(responses, rows, variances), first - slack, last + slack, len(burst), noise
        )
    departures = located[0] - burst["time"], located[1] - burst["amplitude"]
    burst["time"], burst["amplitude"] = located
    allow_for(responses, burst, *departures)


def allow_for(responses: Responses, burst: Estimates, late: Floats, larger: Floats) -> None:
    """Widen the error bars by the figures' distance from the best fit, and doubt those that are far."""
    for name, departure, scale in (
        ("time", late, responses.core),
        ("amplitude", larger, np.abs(burst["amplitude"])),
    ):
        variance = burst[f"{name}_variance"]
        near = np.abs(departure) < MOST_DEPARTURE * scale + SIGNIFICANT * np.sqrt(variance)
        burst["doubts"][~near] |= Doubt.UNRESOLVED
        variance += departure**2
