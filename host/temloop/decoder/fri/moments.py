"""Moments by least-squares exponential approximation, which works with any kernel: the `approx` method.

Equations are numbered as in Alexandru and Dragotti, arXiv:1905.03183. They find the coefficients c that make
Σ cₙ·φₙ(t) closest to exp(jωt) on an interval (42), from the normal equations (43), and take the moment
Σ cₙ·yₙ (28). With the kernels φ sampled on a grid, c = Φ(ΦᵀΦ + λ)⁻¹·exp(jωt). So one solve,
x = (ΦᵀΦ + λ)⁻¹Φᵀy, gives the moment of every frequency as Σ x·exp(jωt).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from temloop.decoder.fri.prony import cadzow, prony, real_amplitudes
from temloop.equations.columns import columns_at
from temloop.equations.covariance import TIMING, add_own_errors, guess_slopes, shared_noise
from temloop.equations.linearised import manageable
from temloop.equations.responses import Responses
from temloop.equations.rows import Rows
from temloop.model.records import Floats

# One event is first placed among this many times in a core. Each pass then approximates on this many times
# of an interval, which shrinks by this factor: the estimate's error falls faster.
SCAN_POINTS, INTERVAL_POINTS, SHRINK, PASSES = 9, 4, 8.0, 4
# λ as a share of ΦᵀΦ's trace: at most what a core's interval needs, and at least its rounding.
RIDGE, LEAST_RIDGE = 1e-3, 1e-20
BURST_POINTS = 96
# How far, in radians an event, the fastest exponential turns over half the interval. A small turn is
# easier to approximate, but the differences between the moments lose their digits.
BURST_TURN = 0.4
# The interval reaches past a burst by this fraction of the burst's length.
MARGIN = 0.15


@dataclass(frozen=True, eq=False)
class Samples:
    """The paper's samples yₙ (1, 2), each with a weight of one over its deviation."""

    responses: Responses
    rows: Rows
    weights: Floats

    @classmethod
    def of(cls, responses: Responses, rows: Rows, variances: Floats) -> Self:
        rows = manageable(rows, variances)
        band, guessed = shared_noise(responses, rows, variances), rows.copy()
        guess_slopes(guessed, variances[TIMING])
        add_own_errors(guessed, variances[TIMING], band)
        return cls(responses, rows, 1 / np.sqrt(band[:, -1]))

    @property
    def values(self) -> Floats:
        return np.asarray(self.rows["value"] * self.weights)

    def kernels(self, times: Floats) -> Floats:
        """Φᵀ: each sample's equivalent kernel (5) at these times."""
        return np.nan_to_num(
            columns_at(self.responses.table, self.rows, times, 1.0)[: len(times)] * self.weights
        )

    def masses(self, times: Floats, ridge: float) -> Floats:
        """The x above. Close events differ in singular values too small for the normal equations."""
        left, singular, right = np.linalg.svd(self.kernels(times), full_matrices=False)
        gains = np.nan_to_num(singular / (singular**2 + ridge * (singular**2).sum()))
        return np.asarray(left @ (gains * (right @ self.values)))


def locate_one(samples: Samples, noticed: float) -> tuple[Floats, Floats]:
    """The time and amplitude of one event that began before `noticed`.

    For one event, Prony's method is the angle and the size of a moment (18).
    """
    core, latest = samples.responses.core, noticed - samples.responses.onset
    times = np.linspace(latest - core, latest, SCAN_POINTS)
    kernels = samples.kernels(times)
    strengths = (kernels**2).sum(axis=1)
    time = times[np.argmax((kernels @ samples.values) ** 2 / (strengths + RIDGE * strengths.max()))]
    amplitude, half = 0.0, core / (SCAN_POINTS - 1)
    for _ in range(PASSES):
        lags = np.linspace(-half, half, INTERVAL_POINTS)
        moment = np.exp(1j * lags / core) @ samples.masses(time + lags, RIDGE * (half / core) ** 2)
        if moment.real == 0:
            break
        amplitude = math.copysign(abs(moment), moment.real)
        time += np.clip(core * math.atan(moment.imag / moment.real), -2 * half, 2 * half)
        half /= SHRINK
    return np.array([time]), np.array([amplitude])


def locate_burst(
    samples: Samples, first: float, last: float, count: int, ridge: float
) -> tuple[Floats, Floats]:
    """The times and amplitudes of `count` events from about `first` to `last`."""
    centre, half = (first + last) / 2, (0.5 + MARGIN) * (last - first)
    grid = np.linspace(-1, 1, BURST_POINTS)
    masses = samples.masses(centre + half * grid, float(np.clip(ridge, LEAST_RIDGE, RIDGE)))
    frequencies = np.linspace(-1, 1, 2 * count + 1) * BURST_TURN * (count - 1)
    moments = cadzow(np.exp(1j * np.outer(frequencies, grid)) @ masses, count)
    places = np.sort(np.angle(prony(moments, count)) / (frequencies[1] - frequencies[0]))
    return centre + half * places, real_amplitudes(np.exp(1j * np.outer(frequencies, places)), moments)
