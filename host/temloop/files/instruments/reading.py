"""What every instrument reader returns."""

from dataclasses import dataclass, field

import numpy as np

from temloop.model.records import Floats, Waveform


@dataclass(frozen=True, eq=False)
class Reading:
    """The chosen signals of one run, in SI units. Times never fall, but may repeat.

    notes: how the file was understood, in phrases for the user.
    held: each value is a logic level that lasts until the next one; NaN is an unknown level.
    tick: the sample period, where the file states it.
    end: when the capture stopped.
    """

    names: list[str]
    signals: list[Waveform]
    notes: list[str]
    end: float
    held: bool = False
    tick: float = 0.0
    gaps: Floats = field(default_factory=lambda: np.empty((0, 2)))


def split_runs(time: Floats) -> list[slice]:
    """Runs joined end to end: each begins where the time falls back to its first value."""
    starts = np.flatnonzero((np.diff(time) < 0) & (time[1:] == time[:1])) + 1
    return list(map(slice, [0, *starts.tolist()], [*starts.tolist(), len(time)]))
