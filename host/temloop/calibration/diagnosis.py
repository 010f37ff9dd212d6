"""Why a calibration is poor or useless, and what would mend it."""

from typing import Any

import numpy as np

from temloop.calibration.alignment import Alignment
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.known import KnownInput
from temloop.equations.rows import Rows
from temloop.model.records import Floats

# The spikes follow the known input if some linear filter of it explains this share of their rate's power.
RELATED = 0.4
# Even too few spikes follow it by this much.
UNRELATED = 0.1
# The share of lost spikes that is warned of, and that which may be the cause if nothing else is.
MANY_LOST, SOME_LOST = 0.03, 0.005
# A row hides a spike if it is this many times as long as both its neighbours, and they are alike.
HIDING, ALIKE = 1.6, 1.3
# A board clips if this top share of the expected outputs falls this short, yet is near the highest seen.
TOP, SHORT, FLAT = 0.05, 0.9, 0.85

CLIPS = "the board clips: play it smaller, or lower the board's gain"
SAME_WAY = (
    "both halves of a cycle answer the input the same way, as an oscillator's do, so only one edge is a "
    "spike: give just the rising ones, with --up or the pin role `up`"
)
NEVER_RETURNS = (
    "the spikes fit integrate-and-fire, and not level-crossing, whose response must return to 0. If it "
    "doesn't, as for steps behind a low-pass filter, integrate-and-fire is the same machine: name that"
)
UNEXPLAINED = (
    "the spikes follow the known input, but not closely: the timer is coarse, or the board is noisy, picks "
    "up interference, or bends more than a cubic. Check the known sizes, and try larger or smaller ones"
)


class Unfit(Exception):
    """What was found, with the fit that it was found on if there is one. `cause` says why."""

    def __init__(self, finding: str, fit: ChannelFit[Any] | None = None) -> None:
        super().__init__(finding)
        self.fit = fit


def cause(
    known: KnownInput[Any],
    rows: Rows,
    alignment: Alignment,
    gaps: int,
    fit: ChannelFit[Any] | None,
    *,
    decoded: bool = False,
) -> str:
    """`rows` are all of a channel's. A fit that has failed can show anything, so it is asked last.

    What was `decoded` again belongs to the spikes. To the coarse fit, hum can hide that or seem to clip.
    """
    lost, (seen, expected) = lost_share(rows), known.coarse_fit(rows, alignment)
    explained = explained_share(seen, expected)
    if lack := known.lack_of_spikes(rows):
        return too_few(lack) + ". Or is this not the file that was played?" * (not explained > UNRELATED)
    if lost > MANY_LOST and not gaps:
        return lost_spikes(lost)
    if not (explained > RELATED or lost > MANY_LOST):
        question = "is it the file that was played, in seconds, at its own rate to 1 %?"
        return UNEXPLAINED if decoded else f"{known.not_theirs}: {question}"
    if gaps:
        return f"spikes were lost in {gaps} gap(s) of the recording: raise the baud rate, or fire fewer"
    if known.monotony:
        return known.monotony
    hummed = decoded and fit and fit.problem.surroundings.harmonics
    if not hummed and (_clips(seen, expected) or _clips(-seen, -expected)):
        return CLIPS
    if lost > SOME_LOST:
        return lost_spikes(lost)
    return (fit and known.beyond_the_basis(fit)) or UNEXPLAINED


def explained_share(seen: Floats, expected: Floats) -> float:
    return float(np.nan_to_num(np.corrcoef(seen, expected)[0, 1] ** 2))


def too_few(lack: str) -> str:
    return f"too few spikes: {lack}; lower the threshold, raise the bias, or play it larger"


def lost_spikes(share: float) -> str:
    return (
        f"spikes were lost, about {share:.0%} of them: check the width and the level of the pulses at the "
        "timer's pin, and that the mcu keeps up"
    )


def lost_share(rows: Rows) -> float:
    """With no model: spikes that should alternate and don't, or rows that are twice their neighbours."""
    if rows["unreset"][0] or not rows["spans"][0]:
        return float(np.isfinite(rows["interval"]).mean())
    before, own, after = (np.roll(rows["interval"], side) for side in (1, 0, -1))
    longer, shorter = np.maximum(before, after), np.minimum(before, after)
    even = np.isfinite(longer) & np.isfinite(own) & (longer < ALIKE * shorter)
    return float(np.mean(own[even] > HIDING * longer[even])) if even.any() else 0.0


def _clips(seen: Floats, expected: Floats) -> bool:
    top, reach = expected >= np.quantile(expected, 1 - TOP), np.abs(expected).max()
    middle = (expected > reach / 8) & (expected < reach / 2)
    if not middle.any():
        return False
    short = np.median(seen[top] / expected[top]) < SHORT * np.median(seen[middle] / expected[middle])
    return bool(short and np.median(seen[top]) > FLAT * np.quantile(seen, 1 - TOP / 5))
