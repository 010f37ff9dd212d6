"""From moments to Diracs: Cadzow's denoising and Prony's method.

Equations are numbered as in Alexandru and Dragotti, arXiv:1905.03183.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from temloop.model.records import Floats

Complexes = NDArray[np.complex128]

MOST_CADZOW_ROUNDS = 20
RANK_REACHED = 1e-13


def cadzow(moments: Complexes, count: int) -> Complexes:
    """The nearest sequence that is a sum of `count` exponentials (section V-B)."""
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
    """The u in moments[m] = Σ b·uᵐ: the roots (44) of the filter that annihilates the sequence (45, 46)."""
    runs = sliding_window_view(moments, count + 1)
    taps = np.linalg.lstsq(runs[:, :-1], -runs[:, -1], rcond=1e-15)[0]
    return np.roots(np.append(1, taps[::-1])).astype(complex)


def real_amplitudes(basis: Complexes, moments: Complexes) -> Floats:
    """The b, which are linear once the u are known (appendix A)."""
    stacked = np.vstack([basis.real, basis.imag])
    return np.asarray(np.linalg.lstsq(stacked, np.append(moments.real, moments.imag), rcond=1e-15)[0])
