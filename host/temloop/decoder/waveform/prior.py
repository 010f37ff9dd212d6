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
    """`power` is the mean square, of the constant term and of all the others. It is spread flat at first."""

    def __init__(self, power: float) -> None:
        self.power = power
        self._learned: Floats | None = None
        self._sums = np.zeros((2, INSIDE))

    @property
    def variances(self) -> Floats:
        """Of each real unknown."""
        inside = np.full(INSIDE, self.power / INSIDE) if self._learned is None else self._learned
        return np.repeat(np.concatenate([[self.power], inside, inside[-1] * GUARDS]), 2)

    def learn(self, solve: Callable[[Floats], Posterior]) -> Posterior:
        """From one more block, which `solve` solves for any prior. Returns its posterior with the new one."""
        earlier = KEPT_SHARE * self._sums
        for _ in range(ROUNDS):
            posterior = solve(prior := self.variances)
            known = (1 - np.diag(lapack.dpotri(posterior.factor, lower=True)[0]) / prior).clip(0, 1)
            self._sums = (
                earlier + np.reshape([posterior.mean**2, known], (2, -1, 2)).sum(axis=2)[:, 1 : INSIDE + 1]
            )
            squares, shares = self._sums @ _POOLING.T
            found = (squares + INERTIA * prior[2 : 2 * INSIDE + 2 : 2]) / (shares + INERTIA)
            self._learned = found + LEAST_SHARE * found.mean()
        return solve(self.variances)
