"""From moments to Diracs: Cadzow's denoising and Prony's method."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from temloop.decoder.moments import row_weights, weighted_kernels
from temloop.equations.rows import Model, Rows
from temloop.model.records import Floats

Complexes = NDArray[np.complex128]

MOST_CADZOW_ROUNDS = 20
RANK_REACHED = 1e-13
BURST_POINTS = 96
# How far, in radians an event, the fastest exponential turns over half the interval. A small turn is
# easier to approximate, but the differences between the moments lose their digits.
BURST_TURN = 0.4


def cadzow(moments: Complexes, count: int) -> Complexes:
    """The nearest sequence that is a sum of `count` exponentials."""
    columns = (len(moments) + 1) // 2
    if columns <= count:
        return moments
    place = np.add.outer(np.arange(len(moments) - columns + 1), np.arange(columns))
    for _ in range(MOST_CADZOW_ROUNDS):
        left, values, right = np.linalg.svd(moments[place], full_matrices=False)
        if values[count] <= RANK_REACHED * values[0]:
            break
        total = np.zeros(len(moments), complex)
        np.add.at(total, place, (left[:, :count] * values[:count]) @ right[:count])
        moments = np.asarray(total / np.bincount(place.ravel()))
    return moments


def prony(moments: Complexes, count: int) -> Complexes:
    """The u in moments[m] = Σ b·uᵐ: the roots of the filter that annihilates the sequence."""
    runs = sliding_window_view(moments, count + 1)
    taps = np.linalg.lstsq(runs[:, :-1], -runs[:, -1], rcond=1e-15)[0]
    return np.roots(np.append(1, taps[::-1])).astype(complex)


def real_amplitudes(basis: Complexes, moments: Complexes) -> Floats:
    stacked = np.vstack([basis.real, basis.imag])
    return np.asarray(np.linalg.lstsq(stacked, np.append(moments.real, moments.imag), rcond=1e-15)[0])


def locate_burst(
    model: Model, rows: Rows, interval: tuple[float, float], count: int, ridge: float
) -> tuple[Floats, Floats]:
    """The times and amplitudes of `count` events in an interval, from approximated exponentials."""
    centre, half = (interval[0] + interval[1]) / 2, (interval[1] - interval[0]) / 2
    grid = np.linspace(-1, 1, BURST_POINTS)
    kernels, values = weighted_kernels(model, rows, row_weights(model, rows), centre + half * grid)
    # Close events differ in singular values too small for the normal equations.
    left, singular, right = np.linalg.svd(np.nan_to_num(kernels), full_matrices=False)
    masses = left @ (singular / (singular**2 + ridge * (singular**2).sum()) * (right @ values))
    frequencies, step = np.linspace(-1, 1, 2 * count + 1, retstep=True)
    frequencies, step = frequencies * BURST_TURN * (count - 1), step * BURST_TURN * (count - 1)
    moments = cadzow(np.exp(1j * np.outer(frequencies, grid)) @ np.nan_to_num(masses), count)
    places = np.sort(np.angle(prony(moments, count)) / step)
    return centre + half * places, real_amplitudes(np.exp(1j * np.outer(frequencies, places)), moments)
