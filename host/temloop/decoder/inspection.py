"""A look inside the decoder, for figures."""

from dataclasses import dataclass

import numpy as np

from temloop.decoder.moments import RIDGE, SCAN_POINTS, ridge_solve, row_weights, weighted_kernels
from temloop.decoder.prony import Complexes
from temloop.equations.columns import subtract
from temloop.equations.reading import Equations
from temloop.equations.rows import Rows, as_estimates, build_model
from temloop.model.machine import Machine
from temloop.model.records import Events, Floats, Spikes
from temloop.model.signal import DIRACS, Signal

POINTS = 101


@dataclass(frozen=True, eq=False)
class Approximation:
    """An exponential, and the combination of the spikes' kernels that is closest to it."""

    time: Floats
    target: Complexes
    achieved: Complexes


def residuals(spikes: Spikes, machine: Machine, events: Events) -> tuple[Rows, Floats]:
    """The rows, and what these events leave unexplained of each, as a fraction of the trigger's level."""
    model = build_model(machine, DIRACS)
    rows = Equations(machine, model).add(spikes, last=True)
    subtract(model, rows, as_estimates(events), 0.0)
    return rows, rows["value"] / rows["level"]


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
    model = build_model(machine, signal)
    rows = Equations(machine, model).add(spikes, last=True)
    lag = rows["end"] - event_time - model.onset
    rows = rows[(lag > 0) & (lag < model.reach)]
    half = half_width or model.core / (SCAN_POINTS - 1)
    time = event_time + np.linspace(-half, half, POINTS)
    target = np.exp(1j * (frequency or 1 / machine.time_scale) * (time - event_time))
    kernels = weighted_kernels(model, rows, row_weights(model, rows), time)[0]
    parts = np.array([target.real, target.imag])
    for part in parts:
        ridge_solve(kernels, part, ridge or RIDGE * (half / model.core) ** 2)
    real, imaginary = parts @ kernels @ kernels.T
    return Approximation(time, target, real + 1j * imaginary)
