"""Which kinds of noise a waveform's rows have, where the stated ones don't explain them.

A timing error cancels from row to row and a trip level's adds up, so scaling the wrong kind would give wrong
weights and error bars. The variances come from a few blocks' residuals, by `equations/reml.py`.
"""

import math

import numpy as np

from temloop.decoder.waveform.block import Block, Posterior
from temloop.equations.covariance import INPUT
from temloop.equations.reml import Excerpt, Likelihood
from temloop.equations.responses import Responses
from temloop.model.records import Floats

# One block tells the kinds apart only roughly, so the estimate is made again on so many.
POOLED = 1, 2, 4, 8
# Those estimates take about as long as solving this many blocks, so no more often are they begun.
LEAST_BLOCKS_BETWEEN = 64
# Within this factor of variance, scaling all the kinds alike is near enough.
REFUTING = 2.0


class NoiseKinds:
    """`growth` is a typical row's variance, over what it would be with the `stated` ones."""

    def __init__(self, responses: Responses, stated: Floats) -> None:
        self._responses, self._stated, self.variances, self.growth = responses, stated, stated, 1.0
        self._blocks = LEAST_BLOCKS_BETWEEN  # since the variances were last refuted
        self._excerpts: list[Excerpt] = []

    def revised(self, block: Block, posterior: Posterior, excess: float, freedom: int) -> bool:
        """Whether the variances have changed. `excess` is the block's χ² a degree of freedom."""
        factor = REFUTING * (1 + 3 * math.sqrt(2 / freedom))
        is_refuted = excess > factor or (excess < 1 / factor and self.growth > REFUTING)
        if is_refuted and self._blocks >= LEAST_BLOCKS_BETWEEN:
            self._blocks, self._excerpts = 0, []
        self._blocks += 1
        if self._blocks <= POOLED[-1]:
            self._excerpts += block.excerpts(posterior)
        if self._blocks not in POOLED:
            return False
        likelihood = Likelihood.of(self._responses, self._excerpts)
        best = likelihood.best(self.variances, np.arange(len(self._stated)) < INPUT)
        self.variances = np.maximum(best, self._stated)
        now, stated = map(likelihood.blocks.typical_variance, (self.variances, self._stated))
        self.growth = now / stated
        return True
