"""Estimate the noises' variances from the last windows, and tell grown noise from a wrong machine.

`arithmetic/cusum.py` logs the residuals and raises the alarm, and `equations/reml.py` has the likelihood.
"""

import numpy as np

from temloop.decoder.arithmetic.cusum import (
    ALARM,
    CUSUM,
    ENTRY,
    KEPT,
    MOST_EVENTS_KEPT,
    MOST_EVIDENCE,
    ResidualLog,
)
from temloop.equations.columns import columns_at
from temloop.equations.covariance import INPUT, LEVEL, SHAPE
from temloop.equations.reml import BLOCK, EVIDENCE, Blocks, Excerpt, Likelihood, spanned
from temloop.equations.responses import Responses
from temloop.equations.rows import ROW
from temloop.model.machine import Validity
from temloop.model.records import Floats, Ints
from temloop.model.table import blank

# With this many degrees of freedom, residuals give a deviation to a tenth, and tell rough errors from smooth.
ENOUGH_FREEDOM = 50
# An estimate takes 1.5 ms for each of its windows, so waiting this many rows for each costs 10 µs a row. Five
# full ones can be saved up.
ROWS_A_WINDOW = 150
MOST_SAVED = 5 * KEPT * ROWS_A_WINDOW
# A shape error of this many stated deviations is a change of the board, and not chance. One under a
# thousandth is what piled-up events make of a board's distortion, and the error bars allow for it.
CHANGED_SHAPE, USUAL_SHAPE = 3.0, 1e-3
# A search would patch a kernel this wrong with further events, so none is made.
WRONG_KERNEL = 5e-3
# Trip levels or shapes that stray by this share are no noise that a board could work with, unless they
# are within this factor of the stated noise, which is seldom known better.
MOST_NOISE, MOST_GROWTH = 0.2, 3.0
# Chance gives a window of ten degrees of freedom this many times the usual χ² once in a thousand.
ODD_WINDOW = 3.0


def empty_log() -> ResidualLog:
    rows, times = blank(KEPT * BLOCK, ROW), np.zeros((KEPT, MOST_EVENTS_KEPT))
    return ResidualLog(blank(1, CUSUM), blank(KEPT, ENTRY), rows, np.zeros(KEPT * BLOCK), times)


class NoiseEstimator:
    """`growth` is how many times the stated noise the rows have. While `doubtful`, no event is trusted."""

    def __init__(self, responses: Responses, stated: Floats, validity: Validity) -> None:
        """A calibrated noise holds the kernel's own errors, which a few quiet windows can't refute."""
        self._responses, self.stated, self._least = responses, stated, stated * (validity.time_std > 0)
        self._expected_shape = stated[SHAPE] + validity.gain_std**2
        self._changed_at = 0  # the count of windows before the noise last changed
        self.unsettled = False  # whether the variances rest on fewer windows than are kept
        self.log = empty_log()
        self.growth, self.provisional, self.wrong_shape = 1.0, False, 0.0
        cusum = self.log.cusum[0]
        # Nothing has yet borne out the stated noise, so one misfit is enough to question it.
        cusum.rise, cusum.rows = ALARM - MOST_EVIDENCE + 1, MOST_SAVED // 2

    @property
    def doubtful(self) -> bool:
        return self.provisional or self.wrong_shape > 0

    @property
    def wrong_machine(self) -> bool:
        return self.wrong_shape > WRONG_KERNEL

    def estimate(self, variances: Floats) -> bool:
        """Change `variances` in place if the windows since the noise changed refute them, and say if so."""
        cusum, before = self.log.cusum[0], variances.copy()
        alarmed = not cusum.due
        cusum.rise = cusum.fall = 0.0
        if alarmed and cusum.fitted >= KEPT // 4:
            # The windows that raised the alarm are chosen for being odd, so a proven noise waits for others.
            self._changed_at, cusum.due = cusum.windows, cusum.windows + KEPT // 4
            return False
        if alarmed and np.isinf(self.log.entries[(cusum.windows - 1) % KEPT].chi_square):
            self._changed_at = cusum.windows - 1  # a misfit is a change, and a poor fit only more evidence
        count = min(cusum.windows - self._changed_at, KEPT)
        places = np.arange(cusum.windows - count, cusum.windows) % KEPT
        typical = self._typical(places)
        likelihood = Likelihood.of(self._responses, excerpts := self._excerpts(typical))
        freedom = sum(len(each.rows) - each.fitted.shape[1] for each in excerpts)
        blocks, kinds = likelihood.blocks, np.arange(len(variances))
        best = likelihood.best(
            np.where(kinds >= INPUT, self.stated, variances), (kinds != INPUT) | (self.stated > 0)
        )
        best = np.maximum(best, self._least)
        # Several variances are fitted at once, so the stated ones get twice the usual benefit of the doubt.
        best = self.stated if likelihood.cost(self.stated) < likelihood.cost(best) + 2 * EVIDENCE else best
        # Those that were estimated from fewer windows get none.
        benefit = 0.0 if best is self.stated or self.unsettled else EVIDENCE
        if likelihood.cost(best) + benefit < likelihood.cost(variances) and self._is_noise(blocks, best):
            variances[:] = best
        self._judge(blocks, variances, float(np.maximum(self.log.entries["events"][typical], 1).mean()))
        changed, any_misfit = (
            bool((variances != self.stated).any()),
            np.isinf(self.log.entries["chi_square"][places]).any(),
        )
        self.provisional = changed and freedom < ENOUGH_FREEDOM and (self.provisional or bool(any_misfit))
        self.unsettled = count < KEPT and changed
        cusum.due = cusum.windows + min(2 * count, KEPT - count) if self.unsettled else 0
        cusum.rows = min(cusum.rows, MOST_SAVED) - ROWS_A_WINDOW * count
        return bool((variances != before).any())

    def _typical(self, places: Ints) -> Ints:
        """A few windows far worse than the rest have faults of their own, and say nothing of the noise."""
        excess = self.log.entries["chi_square"][places] / self.log.entries["freedom"][places]
        misfits = np.isinf(excess)
        if 2 * misfits.sum() >= len(places):
            return np.asarray(places[misfits])
        return np.asarray(places[excess <= ODD_WINDOW * max(np.median(excess[~misfits]), 1.0)])

    def _excerpts(self, places: Ints) -> list[Excerpt]:
        log, excerpts = self.log, []
        for place in places.tolist():
            entry = log.entries[place]
            own, times = slice(place * BLOCK, place * BLOCK + entry.rows), log.times[place, : entry.events]
            columns = columns_at(self._responses.table, log.rows[own], times, entry.scale)
            # Only the directions that the columns span count, and an event with one row has just one.
            excerpts.append(Excerpt(log.rows[own], log.residuals[own], spanned(columns.T, 1e-9)))
        return excerpts

    def _rough_variances(self, blocks: Blocks, variances: Floats) -> tuple[float, float]:
        """A typical row's, without the shape's error: at these variances, and at the stated ones."""
        rough = np.arange(len(variances)) != SHAPE
        return blocks.typical_variance(variances * rough), blocks.typical_variance(self.stated * rough)

    def _judge(self, blocks: Blocks, variances: Floats, events: float) -> None:
        """Noise is rough, and averages out. A smooth error that is larger doesn't, so it makes a misfit."""
        now, stated = self._rough_variances(blocks, variances)
        smooth, self.growth = blocks.typical_variance(variances) - now, float(np.sqrt(now / stated))
        # Distortion grows as the square of the events that add up. A machine with no noise has none.
        usual = (USUAL_SHAPE * events**2) ** 2 if self.stated.any() else 0.0
        changed = variances[SHAPE] > max(CHANGED_SHAPE**2 * self._expected_shape, usual) and smooth > now
        self.wrong_shape = float(np.sqrt(variances[SHAPE])) if changed else 0.0

    def _is_noise(self, blocks: Blocks, variances: Floats) -> bool:
        """Spikes that fit nothing must stay misfits, and not pass for noise that hides every event."""
        now, stated = self._rough_variances(blocks, variances)
        most = (MOST_NOISE * self.log.rows["level"].max()) ** 2
        # The rows' variance holds that of doubtful tails too, which is no excuse for the trip level's.
        pairs = (now, stated), (variances[LEVEL], self.stated[LEVEL])
        is_small = all(found < max(most, MOST_GROWTH**2 * usual) for found, usual in pairs)
        return is_small and bool(variances[SHAPE] < MOST_NOISE**2)
