"""The waveform's own spectrum, learned from the blocks so far as the one that makes their rows most likely.

With a prior variance p, a term's posterior has a mean m and a variance v. The rows have determined a share
γ = 1 − v/p of it, and the likelihood is greatest where p = Σ m² / Σ γ (MacKay, 1992). The sums run over
neighbouring terms and over recent blocks.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from temloop.decoder.waveform.block import GUARD_TERMS, PERIOD, Posterior
from temloop.model.records import Floats

INSIDE = PERIOD // 2
# Each term past the band has this share of the last one's power.
GUARD_SHARE = 0.1
GUARDS = GUARD_SHARE ** np.arange(1.0, GUARD_TERMS + 1)
# A block's evidence fades by this factor with each later one.
KEPT_SHARE = 0.9
# Terms are pooled over this share of their frequency, and over this many at the least.
POOLED_SHARE, LEAST_POOLED = 0.15, 1.5
# No term is taken to have less than this share of the mean power, since a waveform may change.
LEAST_SHARE = 0.005
# Where the rows say nothing, the last estimate stays: it counts as this much of a determined term.
INERTIA = 0.1
ROUNDS = 2

_TERMS = np.arange(1.0, INSIDE + 1)
_POOLING = np.exp(
    -0.5 * ((_TERMS - _TERMS[:, None]) / np.maximum(POOLED_SHARE * _TERMS, LEAST_POOLED)[:, None]) ** 2
)


class Prior:
    """`power` is the largest mean square so far, of the constant term and of all the others.

    The spectrum's shape is flat at first, and lasts. Its level is each block's own, to suit bursts.
    """

    def __init__(self, power: float) -> None:
        self.power = power
        self._level: float | None = None
        self._shape, self._sums = np.full(INSIDE, 1 / INSIDE), np.zeros((2, INSIDE))

    @property
    def variances(self) -> Floats:
        """Of each real unknown."""
        inside = (self._level or self.power) * self._shape
        return np.repeat(np.concatenate([[self.power], inside, inside[-1] * GUARDS]), 2)

    @property
    def memory(self) -> float:
        """For how many Nyquist intervals the waveform stays much the same: 1 if its spectrum is flat."""
        return float(INSIDE * self._shape @ self._shape)

    def learn(self, solve: Callable[[], Posterior]) -> Posterior:
        """From one more block, which `solve` solves with this prior as it stands."""
        earlier = KEPT_SHARE * self._sums
        for _ in range(ROUNDS):
            posterior, prior = solve(), self.variances
            known = (1 - np.diag(lapack.dpotri(posterior.factor, lower=True)[0]) / prior).clip(0, 1)
            squares, shares = np.reshape([posterior.mean**2, known], (2, -1, 2)).sum(axis=2)[
                :, 1 : INSIDE + 1
            ]
            level = (np.sum(squares / self._shape) + INERTIA * (self._level or self.power)) / (
                shares.sum() + INERTIA
            )
            self._level, self._sums = float(level), earlier + np.array([squares / level, shares])
            squares, shares = self._sums @ _POOLING.T
            found = (squares + INERTIA * self._shape) / (shares + INERTIA)
            found += LEAST_SHARE * found.mean()
            self._shape, self._level = found / found.sum(), self._level * float(found.sum())
        posterior, self._level = solve(), None
        return posterior
