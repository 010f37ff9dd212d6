"""The Cramér-Rao bound: the least error that any unbiased decoder can have."""

from dataclasses import replace

import numpy as np

from temloop.equations.columns import subtract
from temloop.equations.covariance import (
    SHAPE,
    is_dense,
    stated_variances,
)
from temloop.equations.linearised import manageable, tangent
from temloop.equations.reading import Equations
from temloop.equations.responses import tabulate
from temloop.equations.rows import as_estimates, first_row_after
from temloop.model.checks import require_types
from temloop.model.encoder import encode
from temloop.model.machine import Machine
from temloop.model.noise import Noise
from temloop.model.records import Events, Floats
from temloop.model.signal import Signal


def cramer_rao(
    machine: Machine, signal: Signal, events: Events, *, tick: float = 0.0
) -> tuple[Floats, Floats]:
    """The least deviation of each event's time and amplitude, from the machine's noise and a timer's tick.

    The bound is taken at the noise-free spikes, and the tick counts as Gaussian noise of variance tick²/12.
    Events within reach of one another are unknown together; the rest count as known, and so does the machine.
    The events may come in any order, and the result is in theirs.
    """
    require_types(machine=(machine, Machine), signal=(signal, Signal), events=(events, Events))
    responses, variances, order = (
        tabulate(machine, signal),
        stated_variances(machine),
        np.argsort(events.time),
    )
    variances[SHAPE], events = 0.0, Events(events.time[order], events.amplitude[order])
    spikes = encode(replace(machine, noise=Noise()), signal, events)
    rows = Equations(machine, responses).add(replace(spikes, tick=tick), last=True)
    truth, began = as_estimates(events), events.time + responses.onset
    bounds = np.full((2, len(events)), np.inf)
    for index, time in enumerate(began):
        low, high = np.searchsorted(began, [time - responses.reach, time + responses.reach])
        first = first_row_after(rows, began[low] - (responses.core if is_dense(variances) else 0))
        near = rows[first : first_row_after(rows, began[high - 1] + responses.reach)]
        near = manageable(near, variances)
        if len(near) < 2 * (high - low):
            continue
        reaching = np.searchsorted(began, [near["start"].min() - responses.length, near["end"][-1]])
        subtract(responses, near, truth[slice(*reaching)], 1.0, False)
        size, shift = tangent(responses, variances, near, near, events.time[low:high]).variances[
            :, index - low
        ]
        bounds[:, order[index]] = shift / events.amplitude[index] ** 2, size
    return np.sqrt(bounds[0]), np.sqrt(bounds[1])
