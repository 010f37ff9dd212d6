"""How long a gap's errors last where responses overlap without end.

Events that stand in for those the gap hid are handed on from window to window, halving about twice a reach.
"""

import math

# After so long the stand-ins are down to a board's noise, at 2^−16. They bend the true events for so long
# after they have become too small to fit.
STAND_INS_IN_REACHES, BENT_IN_REACHES = 8.0, 2.75


class GapWake:
    """The times of the last window that a gap reached into, and of the last since that needed stand-ins."""

    def __init__(self, reach: float) -> None:
        self._reach = reach
        self.clear()

    def clear(self) -> None:
        self.last_gap = self.last_stand_in = -math.inf

    def expects_stand_ins(self, now: float) -> bool:
        unbroken = now < max(self.last_gap, self.last_stand_in) + 1.5 * self._reach
        return unbroken and now < self.last_gap + STAND_INS_IN_REACHES * self._reach

    def bends(self, now: float) -> bool:
        return now < self.last_stand_in + BENT_IN_REACHES * self._reach
