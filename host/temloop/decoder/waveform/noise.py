"""Which kinds of noise a waveform's rows have, where the stated ones don't explain them.

A timing error cancels from row to row and a trip level's adds up, so scaling the wrong kind would give wrong
weights and error bars. The variances come from one block's residuals, by `equations/reml.py`.
"""

import math

import numpy as np

from temloop.decoder.waveform.block import Block, Posterior
from temloop.equations.covariance import INPUT
from temloop.equations.responses import Responses
from temloop.model.records import Floats

# An estimate takes about as long as solving this many blocks, so no more often is one made.
BLOCKS_AN_ESTIMATE = 8
# Below this factor of variance, scaling all the kinds alike is near enough.
REFUTING = 2.0


class NoiseKinds:
    """`growth` is a typical row's variance, over what it would be with the `stated` ones."""

    def __init__(self, responses: Responses, stated: Floats) -> None:
        self._responses, self._stated, self.variances = responses, stated, stated
        self.growth, self._waited = 1.0, BLOCKS_AN_ESTIMATE

    def revised(self, block: Block, posterior: Posterior, excess: float, freedom: int) -> bool:
        """Whether the variances have changed. `excess` is the block's χ² a degree of freedom."""
        self._waited += 1
        factor = REFUTING * (1 + 3 * math.sqrt(2 / freedom))
        is_refuted = excess > factor or (excess < 1 / factor and self.growth > REFUTING)
        if not is_refuted or self._waited < BLOCKS_AN_ESTIMATE:
            return False
        likelihood = block.likelihood(self._responses, posterior)
        best = likelihood.best(self.variances, np.arange(len(self._stated)) < INPUT)
        self.variances, self._waited = np.maximum(best, self._stated), 0
        now, stated = map(likelihood.blocks.typical_variance, (self.variances, self._stated))
        self.growth = now / stated
        return True
