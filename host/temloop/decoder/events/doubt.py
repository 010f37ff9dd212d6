"""The doubt that one window hands to the next: after a gap, and after a jump of the slow state."""

from temloop.decoder.events.explain import JUMPED, MISFITTED, Explanation
from temloop.decoder.events.likelihood import may_patch_the_kernel
from temloop.decoder.events.memory import Memory
from temloop.decoder.events.slow import reopened
from temloop.decoder.events.window import Window
from temloop.decoder.statuses import GAP, OK, UNCERTAIN
from temloop.equations.responses import Responses
from temloop.equations.rows import Estimates
from temloop.model.compiled import ZERO, compiled, lean

# Where responses overlap without end, events that stand in for those a gap hid are handed on, halving about
# twice a reach. After the first of these they are down to a board's noise. They bend the true events for the
# second, after they have become too small to fit.
HEALING_IN_REACHES, INHERITED_IN_REACHES = 8.0, 2.75


@compiled
def hand_on_doubt(
    responses: Responses, memory: Memory, found: Explanation, window: Window, events: Estimates, healing: bool
) -> bool:
    """Flag the events that inherit a doubt, and return whether their residuals may teach noise and drift."""
    progress, now, fitted = memory.progress[0], memory.frames[0].noticed, found.kind != MISFITTED
    credible = _are_credible(events)
    if healing and (not fitted or may_patch_the_kernel(responses, window, events)):
        progress.patched = now
    if now < progress.patched + INHERITED_IN_REACHES * responses.reach:
        credible = False
        _doubt(events, ZERO + GAP)
    progress.jumps = progress.jumps + 1 if found.kind == JUMPED else progress.jumps * (not fitted)
    return _confirm_jump(memory, events, credible) if found.kind == JUMPED else credible


@compiled
def _confirm_jump(memory: Memory, events: Estimates, credible: bool) -> bool:
    """Events too close to tell apart can pass for a jump once. A real one shows again, in other events.

    At a stream's start it needs no such proof. Until it has that, the state stays and the events are doubted.
    """
    progress, slow = memory.progress[0], memory.slow
    if not credible or (
        progress.windows > progress.fresh and progress.jumps < (4 if memory.frames[0].carried else 2)
    ):
        _doubt(events, ZERO + UNCERTAIN)
        return False
    wide = reopened(slow).covariance
    for index in range(len(wide)):
        slow.covariance[index, index] = wide[index, index]
    return True


@lean
def is_healing(responses: Responses, memory: Memory) -> bool:
    """Whether a gap's errors may still be handed on, from each response to those that overlap it."""
    progress, now = memory.progress[0], memory.frames[0].noticed
    unbroken = now < max(progress.broken, progress.patched) + 1.5 * responses.reach
    return unbroken and now < progress.broken + HEALING_IN_REACHES * responses.reach


@lean
def _doubt(events: Estimates, status: int) -> None:
    for event in events:
        event.status = status if event.status == OK else event.status


@lean
def _are_credible(events: Estimates) -> bool:
    """Whether every event is told from its neighbours."""
    unresolved = 0
    for event in events:
        unresolved += event.status == UNCERTAIN and event.crowding > 2
    return not unresolved


@lean
def are_sound(events: Estimates, until: float) -> bool:
    doubtful = 0
    for event in events:
        doubtful += event.status != OK and event.time < until
    return not doubtful
