"""The statuses of decoded events. A check only notes a `Doubt`, and `statuses` gives the verdict."""

from enum import IntFlag, auto

import numpy as np
from numpy.typing import NDArray

from temloop.model.records import Ints

# Equations beyond the unknowns that are needed to check a fit.
LEAST_FREEDOM = 2
# An amplitude this many deviations from zero is an event.
SIGNIFICANT = 6.0
# Decoded events may lie this much further apart than the stated span, and still be one burst.
SPAN_MARGIN = 1.05


class Doubt(IntFlag):
    NOISE = auto()  # noise could have made it, or it is the signal's background: it isn't reported
    LONE_SPIKE = auto()  # nor is this, if the machine can fire with no event
    FEW_ROWS = auto()
    MISFIT = auto()
    MERGED = auto()  # it stands for several that came closer than the signal allows
    UNRESOLVED = auto()  # from zero, from a neighbour, or from another explanation
    BENT = auto()  # by a doubtful neighbour, or by a jump of the nuisance state that isn't yet confirmed
    NEAR_GAP = auto()
    UNCALIBRATED = auto()
    RESTARTED = auto()


# The first that applies is an event's status.
_VERDICTS = (
    (Doubt.MERGED, "misfit"),
    (Doubt.NEAR_GAP, "gap"),
    (Doubt.LONE_SPIKE | Doubt.FEW_ROWS, "few-spikes"),
    (Doubt.MISFIT, "misfit"),
    (Doubt.UNRESOLVED | Doubt.BENT, "uncertain"),
    (Doubt.UNCALIBRATED, "out-of-range"),
    (Doubt.RESTARTED, "restarted"),
)
_EVERY_CASE = np.arange(2 ** len(Doubt))
_STATUS = np.select(
    [_EVERY_CASE & doubt > 0 for doubt, _ in _VERDICTS], [name for _, name in _VERDICTS], "ok"
)


def statuses(doubts: Ints) -> NDArray[np.str_]:
    return _STATUS[doubts]
