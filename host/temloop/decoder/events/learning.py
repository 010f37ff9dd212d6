"""Learn the noise's sizes from the last windows, and tell grown noise from a wrong machine."""

import numpy as np

from temloop.decoder.events.memory import SAMPLES, fresh_samples
from temloop.decoder.events.watch import ALARM, MOST_EVIDENCE
from temloop.equations.columns import columns_at
from temloop.equations.covariance import INPUT, SHAPE
from temloop.equations.responses import Responses
from temloop.equations.rows import Rows
from temloop.equations.sizes import BLOCK, EVIDENCE, Blocks, Likelihood
from temloop.model.records import Floats, Ints

# Residuals give a deviation to a tenth, and tell rough errors from smooth ones, with this many to spare.
ENOUGH_SPARE = 50
# Learning from one sample takes as long as this many rows are allowed. Five full lessons can be saved up.
ROWS_A_SAMPLE = 150
MOST_SAVED = 5 * SAMPLES * ROWS_A_SAMPLE
# A shape error this many times the calibration's is a change of the board, and not chance. One under a
# thousandth is what piled-up events make of a board's distortion, and the error bars allow for it.
CHANGED_SHAPE, USUAL_SHAPE = 3.0, 1e-3
# A search would patch a kernel this wrong with further events, so none is made.
WRONG_KERNEL = 5e-3
# Trip levels or shapes that stray by this share are no noise that a board could work with, unless they
# are within this factor of the stated noise.
MOST_NOISE, MOST_GROWTH = 0.2, 3.0
# Chance gives a window of ten spare rows this many times the usual χ² once in a thousand.
ODD_SAMPLE = 3.0


class Learner:
    """`growth` is how many times the stated noise the rows have. While `doubtful`, no event is trusted."""

    def __init__(self, responses: Responses, stated: Floats) -> None:
        self._responses, self.stated = responses, stated
        self._changed = 0  # the count of samples before the noise last changed
        self._unsettled = False
        self.ring = fresh_samples()
        self.growth, self.provisional, self.wrong_shape = 1.0, False, 0.0
        watch = self.ring.watch[0]
        # Nothing has yet borne out the stated noise, so one misfit is enough to question it.
        watch.rise, watch.rows = ALARM - MOST_EVIDENCE + 1, MOST_SAVED // 2

    @property
    def doubtful(self) -> bool:
        return self.provisional or self.wrong_shape > 0

    @property
    def wrong_machine(self) -> bool:
        return self.wrong_shape > WRONG_KERNEL

    def learn(self, sizes: Floats) -> None:
        """Change `sizes` in place, if the samples since the noise changed refute them."""
        watch = self.ring.watch[0]
        alarmed = not watch.due
        watch.rise = watch.fall = 0.0
        if alarmed and watch.sound >= SAMPLES // 4:
            # The samples that raised the alarm are chosen for being odd, so a proven noise waits for others.
            self._changed, watch.due = watch.samples, watch.samples + SAMPLES // 4
            return
        self._changed = watch.samples - 1 if alarmed else self._changed
        count = min(watch.samples - self._changed, SAMPLES)
        places = np.arange(watch.samples - count, watch.samples) % SAMPLES
        misfits = self.ring.samples["misfit"][places]
        typical = self._typical(places)
        if count < SAMPLES // 2 <= watch.sound and self._is_as_expected(typical):
            watch.due = 0
            return
        blocks, likelihood, spare = self._likelihood(typical)
        smooth = np.arange(len(sizes)) >= INPUT
        best = likelihood.best(
            np.where(smooth, self.stated, sizes), (np.arange(len(sizes)) != INPUT) | (self.stated > 0)
        )
        # Several sizes are fitted at once, so the stated ones get twice the usual benefit of the doubt.
        best = self.stated if likelihood.cost(self.stated) < likelihood.cost(best) + 2 * EVIDENCE else best
        # Sizes that were learned from fewer samples get none.
        benefit = 0.0 if best is self.stated or self._unsettled else EVIDENCE
        refuted = likelihood.cost(best) + benefit < likelihood.cost(sizes)
        if refuted := refuted and self._is_noise(blocks, best):
            sizes[:] = best
        self._judge(blocks, sizes, float(np.maximum(self.ring.samples["events"][typical], 1).mean()))
        changed = bool((sizes != self.stated).any())
        self.provisional = changed and spare < ENOUGH_SPARE and (self.provisional or bool(misfits.any()))
        self._unsettled = count < SAMPLES and changed
        watch.due = watch.samples + min(2 * count, SAMPLES - count) if self._unsettled else 0
        watch.rows = min(watch.rows, MOST_SAVED) - ROWS_A_SAMPLE * count

    def _is_as_expected(self, places: list[int]) -> bool:
        samples = self.ring.samples[np.array(places)]
        spare = samples["spare"].sum()
        return (
            bool((samples["excess"] @ samples["spare"] - spare) ** 2 < EVIDENCE * 2 * spare)
            and not self.doubtful
        )

    def _typical(self, places: Ints) -> list[int]:
        """A few samples far worse than the rest have faults of their own, and say nothing of the noise."""
        samples = self.ring.samples[places]
        misfits, excess = samples["misfit"], samples["excess"]
        if 2 * misfits.sum() >= len(places):
            return list(places[misfits])
        return list(places[~misfits & (excess <= ODD_SAMPLE * max(np.median(excess[~misfits]), 1.0))])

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

    def _judge(self, blocks: Blocks, sizes: Floats, events: float) -> None:
        """Noise is rough, and averages out. A smooth error that is larger doesn't, so it makes a misfit."""
        rough = np.arange(len(sizes)) != SHAPE
        now, stated = (blocks.typical_variance(each * rough) for each in (sizes, self.stated))
        smooth = blocks.typical_variance(sizes) - now
        self.growth = float(np.sqrt(now / stated))
        # Distortion grows as the square of the events that add up. A machine with no noise has none.
        usual = (USUAL_SHAPE * events**2) ** 2 if self.stated.any() else 0.0
        changed = sizes[SHAPE] > max(CHANGED_SHAPE**2 * self.stated[SHAPE], usual) and smooth > now
        self.wrong_shape = float(np.sqrt(sizes[SHAPE])) if changed else 0.0

    def _is_noise(self, blocks: Blocks, sizes: Floats) -> bool:
        """Spikes that fit nothing must stay misfits, and not pass for noise that hides every event."""
        rough = np.arange(len(sizes)) != SHAPE
        now, stated = (blocks.typical_variance(each * rough) for each in (sizes, self.stated))
        most = max((MOST_NOISE * self.ring.rows["level"].max()) ** 2, MOST_GROWTH**2 * stated)
        return bool(now < most and sizes[SHAPE] < MOST_NOISE**2)
