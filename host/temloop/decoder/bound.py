"""The Cramér-Rao bound: the least error that any unbiased decoder can have."""

from dataclasses import replace

import numpy as np

from temloop.decoder.refine import describe, orthogonalise, whitened_lines
from temloop.decoder.track import cut_window
from temloop.equations.columns import first_row_after, subtract
from temloop.equations.covariance import whitening_factor, with_fitted_slopes
from temloop.equations.reading import Equations
from temloop.equations.rows import as_estimates, build_model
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
    Events within reach of one another are unknown together; the rest count as known.
    """
    model = build_model(machine, signal)
    spikes = encode(replace(machine, noise=Noise()), signal, events)
    rows = Equations(machine, model).add(replace(spikes, tick=tick), last=True)
    truth = as_estimates(events)
    bounds = np.full((2, len(events)), np.inf)
    for index, time in enumerate(events.time):
        low, high = np.searchsorted(events.time, [time - model.reach, time + model.reach])
        near = truth[low:high]
        first = first_row_after(
            rows, near["time"][0] + model.onset - (model.core if model.input_noise else 0)
        )
        stop = first_row_after(rows, near["time"][-1] + model.onset + model.reach)
        window = cut_window(model, rows, first, stop, truth[:low])
        if len(window) < 2 * len(near):
            continue
        subtract(
            model, window, truth[high : np.searchsorted(events.time, window["end"][-1] - model.onset)], 0.0
        )
        factor = whitening_factor(model, with_fitted_slopes(model, window, near))
        triangle = orthogonalise(whitened_lines(model, window, factor, events.time[low:high].copy()))
        best = describe(triangle, events.time[low:high].copy(), events.amplitude[low:high].copy())[
            index - low
        ]
        bounds[:, index] = best["time_variance"], best["amplitude_variance"]
    return np.sqrt(bounds[0]), np.sqrt(bounds[1])
