"""Why a calibration is poor or useless, and what would mend it."""

from typing import Any

import numpy as np

from temloop.calibration.alignment import mean_output
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.known import KnownInput
from temloop.calibration.regression import Problem
from temloop.equations.rows import Rows
from temloop.model.records import Floats, Spikes

# The spikes follow the known input if it explains this share of the power of their rate.
RELATED = 0.5
# With this share of the spikes lost, the rest can no longer be told from them reliably.
MANY_LOST = 0.03
# A row hides a spike if it is this many times as long as both its neighbours, and they are alike.
HIDING, ALIKE = 1.6, 1.3
# A board clips if this top share of the expected outputs falls this short, yet is near the highest seen.
TOP, SHORT, FLAT = 0.05, 0.95, 0.85
MOST_BINS = 100_000
MORE_SPIKES = "lower the threshold, raise the bias, or play it larger"


class Unfit(Exception):
    """What was found, with the fit that it was found on if there is one. `cause` says why."""

    def __init__(self, finding: str, fit: ChannelFit[Any] | None = None) -> None:
        super().__init__(finding)
        self.fit = fit


def cause(known: KnownInput[Any], spikes: Spikes, heard: Problem, fit: ChannelFit[Any] | None) -> str:
    """`heard` has all the rows of the fit's channel."""
    lost = lost_share(heard)
    if lack := known.lack_of_spikes(heard.rows):
        return f"too few spikes: {lack}; {MORE_SPIKES}"
    rows = fit.problem.explained(fit.guess)[0] if fit else None
    if fit is None or rows is None or not _related(rows, fit.basis.width):
        return f"{known.not_theirs}: is it the file that was played, and are its times in seconds?"
    if lost > MANY_LOST or len(spikes.gaps):
        return lost_spikes(lost, len(spikes.gaps))
    if lack := known.lack_of_spikes(rows):
        return f"too few spikes: {lack}; {MORE_SPIKES}"
    if known.monotony:
        return known.monotony
    if _clips(rows):
        return "the board clips: play it smaller, or lower the board's gain"
    return (
        "the spikes follow the known input, but not closely: the board is noisy, or no cubic describes it. "
        "Check the known sizes, and try larger or smaller ones"
    )


def lost_spikes(share: float, gaps: int) -> str:
    if share <= MANY_LOST:
        return f"spikes were lost in {gaps} gap(s) of the recording: raise the baud rate, or fire fewer"
    return (
        f"spikes were lost, about {share:.0%} of them: check the width and the level of the pulses at the "
        "timer's pin, and that the mcu keeps up"
    )


def lost_share(heard: Problem) -> float:
    """With no model: spikes that should alternate and don't, or rows that are twice their neighbours."""
    rows = heard.rows
    if rows["unreset"][0] or not rows["spans"][0]:
        return float(np.isfinite(rows["interval"]).mean())
    before, own, after = (np.roll(rows["interval"], side) for side in (1, 0, -1))
    longer, shorter = np.maximum(before, after), np.minimum(before, after)
    even = np.isfinite(longer) & np.isfinite(own) & (longer < ALIKE * shorter)
    return float(np.mean(own[even] > HIDING * longer[even])) if even.any() else 0.0


def _related(rows: Rows, width: float) -> bool:
    """In bins, where a lost spike or a bend hardly shows."""
    first, last = rows["end"][[0, -1]]
    edges = np.linspace(first, last, int(min((last - first) / width, MOST_BINS)) + 3)
    expected = rows.copy()
    expected["value"] = rows["target"]
    return bool(np.corrcoef(mean_output(rows, edges), mean_output(expected, edges))[0, 1] ** 2 > RELATED)


def _clips(rows: Rows) -> bool:
    seen, expected = (rows[name] / rows["exposure"] for name in ("value", "target"))
    return any(_clips_above(way * seen, way * expected) for way in (1, -1))


def _clips_above(seen: Floats, expected: Floats) -> bool:
    top, reach = expected >= np.quantile(expected, 1 - TOP), np.abs(expected).max()
    middle = (expected > reach / 8) & (expected < reach / 2)
    if not middle.any():
        return False
    short = np.median(seen[top] / expected[top]) < SHORT * np.median(seen[middle] / expected[middle])
    return bool(short and np.median(seen[top]) > FLAT * np.quantile(seen, 1 - TOP / 5))
