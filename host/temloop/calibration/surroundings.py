"""What a fixed linear filter leaves out: hum, a drift of the offset or of the time scale, and distortion.

Each is fitted beside the kernel if the residuals show it, so that it passes for neither kernel nor noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress

import numpy as np

from temloop.calibration.blocks import whitened
from temloop.equations.hum import MAINS, harmonics, tone_columns
from temloop.equations.reml import EVIDENCE
from temloop.equations.rows import Rows
from temloop.model.records import Floats

# The search covers this many hertz either side of each mains frequency, first on this many rows.
MAINS_RANGE, FIRST_ROWS = 2.0, 2048
# Fewer cycles than this can't tell a tone's harmonics apart, nor an unknown tone from a drift.
LEAST_CYCLES = 2.0
# The search tries some tens of frequencies, and a tone has two unknowns.
TONE_EVIDENCE = 2 * EVIDENCE
TERMS = OFFSET_DRIFT, SCALE_DRIFT, SQUARE, CUBE = 0, 1, 2, 3


@dataclass(frozen=True)
class Surroundings:
    terms: tuple[int, ...] = ()
    mains: float = 0.0
    harmonics: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        return len(self.terms) + 2 * len(self.harmonics)

    @property
    def bends(self) -> bool:
        return SQUARE in self.terms or CUBE in self.terms

    def columns(self, rows: Rows, leak: float, bends: Floats) -> Floats:
        """The terms, a drift being from the first row to the last; then each tone's cosine and sine."""
        middle = (rows["start"] + rows["end"]) / 2
        progress = (middle - middle[0]) / (middle[-1] - middle[0]) - 0.5
        drifts = np.array([rows["exposure"], rows["by_scale"]]) * progress
        terms = np.vstack([drifts, bends])[list(self.terms)]
        tones = [tone_columns(rows, leak, self.mains * harmonic) for harmonic in self.harmonics]
        return np.vstack([terms, *tones]).T

    def gains(self, rows: Rows, bends: Floats, values: Floats) -> Floats:
        """The distortion's slope at each row."""
        added = 2 * self.term(SQUARE, values) * bends[0] + 3 * self.term(CUBE, values) * bends[1]
        return np.asarray(1 + added / np.where(rows["target"], rows["target"], 1))

    def tones_at(self, time: Floats) -> Floats:
        angles = 2 * np.pi * self.mains * np.outer(time, self.harmonics)
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def term(self, which: int, values: Floats) -> float:
        return float(values[self.terms.index(which)]) if which in self.terms else 0.0

    def tone_sizes(self, values: Floats) -> Floats:
        return np.asarray(np.hypot(*values[len(self.terms) :].reshape(-1, 2).T))


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the kernel and the trigger leave of some rows, and how to whiten it."""

    rows: Rows
    values: Floats
    leak: float
    bends: Floats
    whitener: Floats
    others: Floats  # the kernel's and the trigger's columns, whitened and orthonormal

    def shown(self, core: float, highest_tone: float) -> Surroundings:
        """The surroundings that these residuals give evidence of."""
        mains = self._likeliest_mains(core, highest_tone)
        tones = self._tones(mains, core) if mains else ()
        variance = self._left(Surroundings(TERMS, mains, tones), len(self.rows))[1]

        def shown_of(
            among: tuple[int, ...], with_only: Callable[[tuple[int, ...]], Surroundings], evidence: float
        ) -> tuple[int, ...]:
            least = self._left(with_only(among), len(self.rows))[0] + evidence * variance
            without = (with_only(tuple(set(among) - {each})) for each in among)
            return tuple(compress(among, (self._left(each, len(self.rows))[0] > least for each in without)))

        # Part of a cycle can stand in for a drift, so the drifts are judged beside the tones that stay.
        kept = shown_of(tones, lambda some: Surroundings(TERMS, mains, some), TONE_EVIDENCE)
        terms = shown_of(TERMS, lambda some: Surroundings(some, mains, kept), EVIDENCE)
        return Surroundings(terms, mains if kept else 0.0, kept)

    def _tones(self, mains: float, core: float) -> tuple[int, ...]:
        cycles = (self.rows["end"][-1] - self.rows["end"][0]) * mains
        return tuple(harmonics(mains, core))[: None if cycles >= LEAST_CYCLES else 1]

    def _likeliest_mains(self, core: float, highest_tone: float) -> float:
        """A coarse search on the first rows, then ever finer ones on ever more of them."""
        count, time = min(FIRST_ROWS, len(self.rows)), self.rows["end"]
        usable = [each for each in MAINS if harmonics(each + MAINS_RANGE, core)]

        @cache
        def left(mains: float, count: int) -> float:
            tones = self._tones(mains, core)[:3]
            return self._left(Surroundings((OFFSET_DRIFT,), mains, tones), count)[0]

        step = min(1 / (6 * (time[count - 1] - time[0])), MAINS_RANGE)
        around = np.arange(-MAINS_RANGE, MAINS_RANGE + step, step)
        tried = np.add.outer(usable, around).ravel().tolist() + self._loudest_tone(highest_tone)
        if not tried:
            return 0.0
        best = min(tried, key=partial(left, count=count))
        while step > 1e-3 / (time[-1] - time[0]):
            step, count = step / 2, min(2 * count, len(self.rows))
            best = min((best - step, best, best + step), key=partial(left, count=count))
        return float(best)

    def _loudest_tone(self, highest: float) -> list[float]:
        """The peak of the residuals' periodogram, if any frequency is allowed."""
        if not highest:
            return []
        time = self.rows["end"] - self.rows["end"][0]
        binned = np.bincount((4 * highest * time).astype(int), self.values - self.values.mean())
        frequencies = np.fft.rfftfreq(8 * len(binned), 1 / (4 * highest))
        allowed = (frequencies * time[-1] > LEAST_CYCLES) & (frequencies < highest)
        return [float(frequencies[np.argmax(np.abs(np.fft.rfft(binned, 8 * len(binned))) * allowed)])]

    def _left(self, surroundings: Surroundings, count: int) -> tuple[float, float]:
        """The whitened sum of squares that they leave of the first rows, and its mean."""
        rows = self.rows[:count]
        columns = whitened(
            self.whitener,
            np.column_stack(
                [surroundings.columns(rows, self.leak, self.bends[:, :count]), self.values[:count]]
            ),
        )
        if count == len(self.rows):
            columns -= self.others @ (self.others.T @ columns)
        total = float(np.asarray(np.linalg.qr(columns, "r"))[-1, -1] ** 2)
        return total, total / count
