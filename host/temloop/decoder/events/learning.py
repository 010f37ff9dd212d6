"""Learn the noise's sizes from the last windows, and tell grown noise from a wrong machine."""

import numpy as np

from temloop.decoder.events.memory import SAMPLES, fresh_samples
from temloop.decoder.events.watch import ALARM, MOST_EVIDENCE
from temloop.equations.columns import columns_at
from temloop.equations.covariance import INPUT, SHAPE
from temloop.equations.responses import Responses
from temloop.equations.rows import Rows
from temloop.equations.sizes import BLOCK, EVIDENCE, Blocks, Likelihood
from temloop.model.records import Floats

# Residuals give a deviation to a tenth, and tell rough errors from smooth ones, with this many to spare.
ENOUGH_SPARE = 50
# Learning from one sample takes as long as this many rows are allowed. Five full lessons can be saved up.
ROWS_A_SAMPLE = 150
MOST_SAVED = 5 * SAMPLES * ROWS_A_SAMPLE
# A shape error this many times the calibration's is a change of the board, and not chance.
CHANGED_SHAPE = 3.0
# Trip levels that stray by this share are no noise that a board could work with.
MOST_NOISE = 0.2


class Learner:
    """`growth` is how many times the stated noise the rows have. While `doubtful`, no event is trusted."""

    def __init__(self, responses: Responses, stated: Floats) -> None:
        self._responses, self._stated = responses, stated
        self._changed = 0  # the count of samples before the noise last changed
        self.ring = fresh_samples()
        self.growth, self.provisional, self.wrong_shape = 1.0, False, 0.0
        watch = self.ring.watch[0]
        # Nothing has yet borne out the stated noise, so one misfit is enough to question it.
        watch.rise, watch.rows = ALARM - MOST_EVIDENCE + 1, MOST_SAVED // 2

    @property
    def doubtful(self) -> bool:
        return self.provisional or self.wrong_shape > 0

    def learn(self, sizes: Floats) -> None:
        """Change `sizes` in place, if the samples since the noise changed refute them."""
        watch = self.ring.watch[0]
        if not watch.due and max(watch.rise, watch.fall) > ALARM:
            self._changed = watch.samples - max(watch.rising if watch.rise > ALARM else watch.falling, 1)
        count = min(watch.samples - self._changed, SAMPLES)
        places = np.arange(watch.samples - count, watch.samples) % SAMPLES
        # A few misfits among sound windows are faults of their own, and say nothing of the noise.
        misfits = self.ring.samples["misfit"][places]
        places = places if 2 * misfits.sum() >= count else places[~misfits]
        blocks, likelihood, spare = self._likelihood(places.tolist())
        free = (np.arange(len(sizes)) != INPUT) | (self._stated > 0)
        best = likelihood.best(np.where(np.arange(len(sizes)) < INPUT, sizes, self._stated), free)
        refuted = likelihood.cost(best) + EVIDENCE < likelihood.cost(sizes) and self._is_noise(blocks, best)
        if refuted:
            sizes[:] = best
        self._judge(blocks, sizes)
        self.provisional = spare < ENOUGH_SPARE and (self.provisional or bool(refuted and misfits.any()))
        unsettled = (refuted or self.provisional or watch.due) and count < SAMPLES
        watch.due = watch.samples + min(2 * count, SAMPLES - count) if unsettled else 0
        watch.rows = min(watch.rows, MOST_SAVED) - ROWS_A_SAMPLE * count
        watch.rise = watch.fall = watch.rising = watch.falling = 0

    def _likelihood(self, places: list[int]) -> tuple[Blocks, Likelihood, int]:
        ring, groups, residuals, fitted = self.ring, list[Rows](), [], []
        for place in places:
            sample = ring.samples[place]
            own = slice(place * BLOCK, place * BLOCK + sample.rows)
            groups.append(ring.rows[own])
            residuals.append(ring.residuals[own, None])
            lines = columns_at(
                self._responses.table, groups[-1], ring.times[place, : sample.events], sample.scale
            )
            # Only the directions that the lines span count, and an event with one row has just one.
            units, strengths, _ = np.linalg.svd(
                lines.T / (np.linalg.norm(lines, axis=1) + 1e-300), full_matrices=False
            )
            fitted.append(units[:, strengths > 1e-9])
        blocks = Blocks.of(self._responses, groups)
        spare = sum(len(units) - units.shape[1] for units in fitted)
        return blocks, Likelihood(blocks, blocks.padded(residuals), blocks.padded(fitted)), spare

    def _judge(self, blocks: Blocks, sizes: Floats) -> None:
        """Noise is rough, and averages out. A smooth error that is larger doesn't, so it makes a misfit."""
        rough = np.arange(len(sizes)) != SHAPE
        now, stated = (blocks.typical_variance(each * rough) for each in (sizes, self._stated))
        smooth = blocks.typical_variance(sizes) - now
        self.growth = float(np.sqrt(now / stated))
        changed = sizes[SHAPE] > CHANGED_SHAPE**2 * self._stated[SHAPE] and smooth > now
        self.wrong_shape = float(np.sqrt(sizes[SHAPE])) if changed else 0.0

    def _is_noise(self, blocks: Blocks, sizes: Floats) -> bool:
        """Spikes that fit nothing must stay misfits, and not pass for noise that hides every event."""
        own = np.arange(len(sizes)) < INPUT
        now, stated = (blocks.typical_variance(each * own) for each in (sizes, self._stated))
        return bool(now < max((MOST_NOISE * self.ring.rows["level"].max()) ** 2, 4 * stated))
