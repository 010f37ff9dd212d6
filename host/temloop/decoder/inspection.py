"""A look inside the decoder, for figures."""

from dataclasses import dataclass

import numpy as np

from temloop.decoder.fri.moments import RIDGE, SCAN_POINTS, Samples
from temloop.decoder.fri.prony import Complexes
from temloop.equations.covariance import stated_variances
from temloop.equations.reading import Equations
from temloop.equations.responses import tabulate
from temloop.model.machine import Machine
from temloop.model.records import Floats, Spikes
from temloop.model.signal import Signal

POINTS = 101


@dataclass(frozen=True, eq=False)
class Approximation:
    """An exponential, and the combination of the spikes' kernels that is closest to it."""

    time: Floats
    target: Complexes
    achieved: Complexes


def exponential_approximation(
    spikes: Spikes,
    machine: Machine,
    signal: Signal,
    event_time: float,
    *,
    half_width: float | None = None,
    frequency: float | None = None,
    ridge: float | None = None,
) -> Approximation:
    """Approximate exp(jω(t − event_time)) round an event. The defaults are the method's widest interval."""
    responses = tabulate(machine, signal)
    rows = Equations(machine, responses).add(spikes, last=True)
    lag = rows["end"] - event_time - responses.onset
    rows = rows[(lag > 0) & (lag < responses.reach)]
    half = half_width or responses.core / (SCAN_POINTS - 1)
    time = event_time + np.linspace(-half, half, POINTS)
    target = np.exp(1j * (frequency or 1 / machine.time_scale) * (time - event_time))
    kernels = Samples.of(responses, rows, stated_variances(machine)).kernels(time)
    left, singular, _ = np.linalg.svd(kernels, full_matrices=False)
    passed = singular**2 / (
        singular**2 + (ridge or RIDGE * (half / responses.core) ** 2) * (singular**2).sum()
    )
    return Approximation(time, target, left @ (passed * (left.T @ target)))
