"""Leave out the rows that hide a missed spike, and the pieces of the known input that clip or don't fit."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from temloop.calibration.blocks import whitened
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.diagnosis import Unfit
from temloop.calibration.known import KnownInput
from temloop.calibration.limits import LEAST_EVENTS_WITH_IMPULSE
from temloop.calibration.regression import AnyBasis, Problem
from temloop.calibration.surroundings import CUBE, SQUARE
from temloop.equations.faults import MOST_MISSED, WHOLE
from temloop.model.records import Floats, Ints, Mask

# A fit that leaves this fraction of the rows' values unexplained is of no use.
MOST_UNEXPLAINED = 0.3
# A piece stands out at this many times the usual residual, if it is also this far off.
OUTLIER, CLIPPED_SHORTFALL = 6.0, 0.02
MOST_OUTLIERS = 0.25
# Clipping is plain if this share of the largest pieces falls short. It has then begun somewhat lower.
MOSTLY_SHORT, CLIPPING_BEGINS = 0.7, 0.93
# It is no mere bend if, with those pieces, a cubic leaves this many times as much of the others. Hum is loud
# if it leaves as much more.
SPOILED = 2.0
MOST_ROUNDS = 5
# Between a whole row and one that holds two.
LONGER = 2**0.5


def unexplained(fit: ChannelFit[AnyBasis]) -> float:
    rows, residual = fit.problem.explained(fit.guess)
    return float(np.abs(residual).mean() / np.abs(rows["value"]).mean())


def check_explained(fit: ChannelFit[AnyBasis]) -> None:
    if not (left := unexplained(fit)) < MOST_UNEXPLAINED:
        raise Unfit(f"the best filter, delay and clock rate leave {min(left, 1):.0%} unexplained", fit)


def with_loud_hum(fit: ChannelFit[AnyBasis], highest_tone: float = 0.0) -> ChannelFit[AnyBasis]:
    """Hum would pass for clipping, or for no fit at all. Faulty pieces can pass for a faint hum in turn."""
    hum = replace(fit.shown(highest_tone), terms=())
    if hum.harmonics:
        with suppress(np.linalg.LinAlgError):
            # With no hum in it, the fit may have gone far towards a trigger whose rows are all 0.
            hummed = fit.with_surroundings(hum).settled()
            if unexplained(fit) > SPOILED * unexplained(hummed):
                return hummed
    return fit


def surely_whole(problem: Problem, width: float) -> Mask:
    """With no kernel yet, a missed spike shows as a polarity that should have turned, or as a long row.

    That is one twice as long as its neighbours, where the spikes come faster than the response changes.
    """
    rows = problem.rows
    if rows["unreset"][0]:
        return np.asarray(np.isinf(rows["interval"]))
    lasted = rows["end"] - rows["start"]
    around = np.sqrt(np.roll(lasted, 1) * np.roll(lasted, -1))
    return np.asarray((lasted <= LONGER * around) | (lasted > width))


def without_missed_spikes(fit: ChannelFit[AnyBasis], whole: Problem) -> ChannelFit[AnyBasis]:
    """Drop each row of the `whole` problem that alone is a whole number of levels off.

    Such rows bend the first fit, so the choice is made again on each better one.
    """
    whole = replace(whole, surroundings=fit.problem.surroundings)
    missed = ~np.isin(whole.rows["end"], fit.problem.rows["end"])
    for turn in range(MOST_ROUNDS if whole.trigger.spans else 0):
        left = np.abs(whole.explained(fit.guess)[1])
        # Two faults may be neighbours, but a wrong event spoils many rows on end.
        around = np.median([np.roll(left, step) for step in (-2, -1, 1, 2)], axis=0)
        found = (left > 0.5) & (left < MOST_MISSED + 0.5) & (left > 2 * around)
        if whole.rows["unreset"][0]:
            found |= ~surely_whole(whole, 0.0)
        elif turn:
            found &= np.abs(left - np.round(left)) < WHOLE
        if (found == missed).all():
            break
        missed = found
        fit = replace(fit, problem=whole).keeping(~missed).robustly(2)
    return replace(
        fit.keeping(np.ones(len(fit.problem.rows), bool)).improved(1), missed_spikes=int(missed.sum())
    )


def screened(
    fits: list[ChannelFit[AnyBasis]], known: KnownInput[AnyBasis], warnings: list[str]
) -> tuple[list[ChannelFit[AnyBasis]], Mask]:
    """The fits without the pieces that clip or that don't fit the others, and which pieces are used."""
    size = np.abs(known.sizes)
    level = min(_clipping_level(fit, known.sizes) for fit in fits)
    if (clipped := size >= level).any():
        warnings.append(
            f"the board clips from an amplitude of about {size[clipped].min():.3g}: {clipped.sum()} "
            f"{known.pieces_name} were left out, and what is larger will be flagged"
        )
        fits = [_without(fit, clipped) for fit in fits]
    wrong = np.zeros(len(size), bool)
    while (more := np.any([_outlying(fit) for fit in fits], axis=0)).any():
        wrong |= more
        if wrong.mean() > MOST_OUTLIERS:
            raise Unfit(f"{wrong.sum()} of the {len(size)} {known.pieces_name} don't fit the others", fits[0])
        fits = [_without(fit, more) for fit in fits]
    if wrong.any():
        times = ", ".join(f"{time:.6g}" for time in known.times[wrong][:5])
        warnings.append(
            f"the spikes after {wrong.sum()} of the {known.pieces_name} (at {times} s) don't fit the others, "
            "and were left out: did something else reach the input there, or is the file wrong?"
        )
    return fits, ~(clipped | wrong)


def _without(fit: ChannelFit[AnyBasis], pieces: Mask) -> ChannelFit[AnyBasis]:
    return fit.keeping(~pieces[fit.problem.owners(fit.guess)]).improved(3)


def _mean_by_piece(owners: Ints, values: Floats, weights: Floats, count: int) -> Floats:
    return np.bincount(owners, values * weights, count) / np.maximum(
        np.bincount(owners, weights, count), 1e-300
    )


def _clipping_level(fit: ChannelFit[AnyBasis], sizes: Floats) -> float:
    """The size from which a fit to the smaller half overshoots the peaks, of either sign; or infinity."""
    size, owners = np.abs(sizes), fit.problem.owners(fit.guess)
    large = size > np.median(size)
    if not large.any() or (~large).sum() < LEAST_EVENTS_WITH_IMPULSE:
        return np.inf
    rows, residual = fit.problem.explained(_without(fit, large).guess)
    height = np.abs(rows["target"] / rows["exposure"])
    shares = -residual / np.where(rows["target"], rows["target"], 1)
    shortfall = _mean_by_piece(owners, shares, (height / height.max()) ** 6, len(size))
    short = shortfall > max(CLIPPED_SHORTFALL, OUTLIER * np.median(np.abs(shortfall[~large])) / 0.675)
    level = np.inf
    for own in (large & (sizes > 0), large & (sizes < 0)):
        above = own & (size >= size[own & short].min(initial=np.inf))
        if above.any() and short[above].mean() > MOSTLY_SHORT:
            level = min(level, CLIPPING_BEGINS * size[above].min())
    if np.isinf(level):
        return level
    bent = _bent(fit)
    below = _without(bent, size >= level)
    spoiled, clean = (np.abs(below.problem.explained(each.guess)[1]).mean() for each in (bent, below))
    return level if spoiled > SPOILED * clean else np.inf


def _outlying(fit: ChannelFit[AnyBasis]) -> Mask:
    """Such as events that are listed wrongly, or that an unlisted one follows. A bend is no such fault."""
    outlying = _standing_out(fit)
    if not outlying.any():
        return outlying
    bent = _bent(_without(fit, outlying))
    return outlying & _standing_out(
        replace(fit.with_surroundings(bent.problem.surroundings), guess=bent.guess)
    )


def _bent(fit: ChannelFit[AnyBasis]) -> ChannelFit[AnyBasis]:
    return fit.with_surroundings(replace(fit.problem.surroundings, terms=(SQUARE, CUBE))).improved(3)


def _standing_out(fit: ChannelFit[AnyBasis]) -> Mask:
    residual, owners = fit.problem.explained(fit.guess)[1], fit.problem.owners(fit.guess)
    ones, count = np.ones(len(owners)), len(fit.basis.starts)
    weighted = _mean_by_piece(owners, whitened(fit.whitener, residual[:, None])[:, 0] ** 2, ones, count)
    plain = _mean_by_piece(owners, residual**2, ones, count)
    return np.asarray(
        (weighted > OUTLIER**2 * np.median(weighted[weighted > 0])) & (plain > CLIPPED_SHORTFALL**2)
    )
