"""What is known of a filtered signal at some times, and the even samples that follow from it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from temloop.equations.rows import Rows
from temloop.model.records import Floats


@dataclass(frozen=True, eq=False)
class Readings:
    """The *trace* is these values joined by straight lines; or with `by_slope`, the slope of that."""

    time: Floats
    value: Floats
    by_slope: bool

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        """Of one channel. Rows that span an interval add up to a level, whose wander the slope ignores."""
        if not rows["spans"].all():
            return cls(rows["end"], rows["value"], by_slope=False)
        rows = rows[~rows["assumed"]]
        if not len(rows):
            return cls(np.empty(0), np.empty(0), by_slope=True)
        time = np.append(rows["start"][0], rows["end"])
        lasted = np.where(rows["integrates"], rows["exposure"], rows["end"] - rows["start"])
        # A dead time is taken to have had the mean of the interval that follows it.
        stretched = np.where(rows["back"] > 0, np.diff(time), rows["end"] - rows["start"])
        rises = rows["value"] * np.divide(stretched, lasted, out=np.ones(len(rows)), where=lasted > 0)
        return cls(time, np.append(0, np.cumsum(rises)), by_slope=True)

    def between(self, start: float, end: float) -> Self:
        """With the one before, from which the first line comes."""
        first, last = np.searchsorted(self.time, [start, end])
        part = slice(max(int(first) - 1, 0), int(last))
        return type(self)(self.time[part], self.value[part], self.by_slope)


class Tracer:
    """Turns values at the readings' times into a trace. Templates go through it too, so its errors cancel."""

    def __init__(self, readings: Readings, grid: Floats) -> None:
        step, self._by_slope = grid[1] - grid[0], readings.by_slope
        points = np.append(grid, grid[-1] + step) - step / 2 if self._by_slope else grid
        places = np.interp(points, readings.time, np.arange(len(readings.time)))
        self._before = np.minimum(places.astype(int), len(readings.time) - 2)
        self._share = places - self._before

    def __call__(self, values: Floats) -> Floats:
        """Along the last axis."""
        joined: Floats = (
            values[..., self._before] * (1 - self._share) + values[..., self._before + 1] * self._share
        )
        return np.diff(joined) if self._by_slope else joined
