"""The doubt that one window hands to the next: after a gap, and after a jump of the nuisance state."""

import math

from temloop.decoder.statuses import Doubt
from temloop.equations.rows import Event

# Where responses overlap without end, events that stand in for those a gap hid are handed on, halving about
# twice a reach. After the first of these they are down to a board's noise. They bend the true events for the
# second, after they have become too small to fit.
STAND_INS_IN_REACHES, BENT_IN_REACHES = 8.0, 2.75


def doubt_the_sound(events: list[Event], doubt: Doubt) -> None:
    for event in events:
        event.doubts = event.doubts or doubt


class GapWake:
    """The times of the last window that a gap reached into, and of the last since that needed stand-ins."""

    def __init__(self, reach: float) -> None:
        self._reach = reach
        self.clear()

    def clear(self) -> None:
        self.last_gap = self.last_stand_in = -math.inf

    def expects_stand_ins(self, now: float) -> bool:
        """Whether a gap's errors may still be handed on, from each response to those that overlap it."""
        unbroken = now < max(self.last_gap, self.last_stand_in) + 1.5 * self._reach
        return unbroken and now < self.last_gap + STAND_INS_IN_REACHES * self._reach

    def bends(self, now: float) -> bool:
        return now < self.last_stand_in + BENT_IN_REACHES * self._reach


def are_told_apart(events: list[Event]) -> bool:
    return not any(event.doubts in (Doubt.UNRESOLVED, Doubt.BENT) and event.crowding > 2 for event in events)
