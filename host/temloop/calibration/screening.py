"""Checks that the known events can calibrate the board, and that the spikes are theirs."""

from dataclasses import replace

import numpy as np

from temloop.calibration.blocks import whitened
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.limits import LEAST_EVENTS_WITH_IMPULSE, check_sizes
from temloop.calibration.regression import Problem
from temloop.equations.faults import MOST_MISSED, WHOLE
from temloop.model.errors import InputError
from temloop.model.records import Events, Floats, Ints, Mask, Spikes

ADVISED_EVENTS = 20
LEAST_SIZE_RATIO = 1.2
# A fit that leaves this fraction of the rows' values unexplained has the wrong events.
MOST_UNEXPLAINED = 0.3
# An event stands out at this many times the usual residual, if it is also this far off.
OUTLIER, CLIPPED_SHORTFALL = 6.0, 0.02
MOST_OUTLIERS = 0.25
# Clipping is plain if this share of the largest events falls short. It has then begun somewhat lower.
MOSTLY_SHORT, CLIPPING_BEGINS = 0.7, 0.93
MOST_ROUNDS = 5
# Between a whole row and one that holds two.
LONGER = 2**0.5

NOT_THEIRS = "the known events don't belong to these spikes"


def check_inputs(spikes: Spikes, known: Events, *, with_impulse: bool) -> list[str]:
    """Warnings about the known events. Fails if they can't be used at all."""
    check_sizes(len(known), len(spikes), with_impulse=with_impulse)
    size = np.abs(known.amplitude)
    if not (
        np.isfinite(known.time).all()
        and (np.diff(known.time) > 0).all()
        and np.isfinite(size).all()
        and size.all()
    ):
        raise InputError("known events need finite times that increase, and finite amplitudes other than 0")
    warnings = []
    if len(known) < ADVISED_EVENTS and not with_impulse:
        warnings.append(f"{len(known)} known events are too few for full accuracy: 48 is usual")
    if size.max() < LEAST_SIZE_RATIO * size.min():
        warnings.append(
            f"the known events are too alike (sizes {size.min():.4g} to {size.max():.4g}) to tell the "
            "dead time from the kernel, so other sizes will be flagged: vary them twofold"
        )
    if len(np.unique(np.sign(known.amplitude))) == 1:
        warnings.append("the known events all have one sign, so events of the other sign will be flagged")
    return warnings


def check_belonging(fit: ChannelFit) -> None:
    residual = fit.problem.linearise(fit.guess).residual(fit.guess)
    unexplained = np.abs(residual).mean() / np.abs(fit.problem.rows["value"]).mean()
    if not unexplained < MOST_UNEXPLAINED:
        raise InputError(
            f"{NOT_THEIRS}: no kernel, delay or clock rate explains them ({unexplained:.0%} is left over)"
        )


def surely_whole(problem: Problem, width: float) -> Mask:
    """With no kernel yet, a missed spike shows in the main lobe as a row twice as long as its neighbours."""
    lasted = problem.rows["end"] - problem.rows["start"]
    around = np.sqrt(np.roll(lasted, 1) * np.roll(lasted, -1))
    return np.asarray((lasted <= LONGER * around) | (lasted > width))


def without_missed_spikes(fit: ChannelFit, whole: Problem) -> tuple[ChannelFit, int]:
    """Drop each row of the `whole` problem that alone is a whole number of levels off, and count them.

    Such rows bend the first fit, so the choice is made again on each better one.
    """
    missed = ~np.isin(whole.rows["end"], fit.problem.rows["end"])
    for turn in range(MOST_ROUNDS if whole.spans else 0):
        left = np.abs(whole.linearise(fit.guess).residual(fit.guess))
        # Two faults may be neighbours, but a wrong event spoils many rows on end.
        around = np.median([np.roll(left, step) for step in (-2, -1, 1, 2)], axis=0)
        found = (left > 0.5) & (left < MOST_MISSED + 0.5) & (left > 2 * around)
        if turn:
            found &= np.abs(left - np.round(left)) < WHOLE
        if (found == missed).all():
            break
        missed = found
        fit = replace(fit, problem=whole).keeping(~missed).improved(3)
    return fit, int(missed.sum())


def _mean_by_event(owners: Ints, values: Floats, weights: Floats, count: int) -> Floats:
    return np.bincount(owners, values * weights, count) / np.maximum(
        np.bincount(owners, weights, count), 1e-300
    )


def _clipped_events(fit: ChannelFit) -> Mask:
    """The largest events, if a fit to the smaller half overshoots their peaks."""
    size, owners = np.abs(fit.problem.known.amplitude), fit.problem.owners(fit.guess)
    small = size <= np.median(size)
    if size.max() < LEAST_SIZE_RATIO * size.min() or small.sum() < LEAST_EVENTS_WITH_IMPULSE:
        return np.zeros(len(size), bool)
    guess = fit.keeping(small[owners]).improved(3).guess
    system = fit.problem.linearise(guess)
    value = system.rows["value"]
    height = np.abs(system.rows["end_slope"] if fit.problem.trigger.integrates else value)
    weights = (height / height.max()) ** 6
    shortfall = _mean_by_event(
        owners, -system.residual(guess) / np.where(value, value, 1), weights, len(size)
    )
    short = shortfall > max(CLIPPED_SHORTFALL, OUTLIER * np.sqrt(np.mean(shortfall[small] ** 2)))
    above = size >= size[short].min(initial=np.inf)
    if not (above.any() and short[above].mean() > MOSTLY_SHORT):
        return np.zeros(len(size), bool)
    return np.asarray(size >= CLIPPING_BEGINS * size[above].min())


def _outlying_events(fit: ChannelFit) -> Mask:
    """Events that are listed wrongly, or that an unlisted one follows."""
    residual = fit.problem.linearise(fit.guess).residual(fit.guess)
    owners, count = fit.problem.owners(fit.guess), len(fit.problem.known)
    ones = np.ones(len(owners))
    weighted = _mean_by_event(owners, whitened(fit.whitener, residual[:, None])[:, 0] ** 2, ones, count)
    plain = _mean_by_event(owners, residual**2, ones, count)
    outlying = (weighted > OUTLIER**2 * np.median(weighted[weighted > 0])) & (plain > CLIPPED_SHORTFALL**2)
    if outlying.mean() > MOST_OUTLIERS:
        raise InputError(f"{NOT_THEIRS}: {outlying.sum()} of the {count} don't fit the others")
    return np.asarray(outlying)


def screened(fits: list[ChannelFit], known: Events, warnings: list[str]) -> tuple[list[ChannelFit], Mask]:
    """Leave out the events that clip or that don't fit the others."""

    def without(events: Mask) -> list[ChannelFit]:
        return [fit.keeping(~events[fit.problem.owners(fit.guess)]).improved(3) for fit in fits]

    clipped = np.any([_clipped_events(fit) for fit in fits], axis=0)
    if clipped.any():
        warnings.append(
            f"the board clips from an amplitude of about {np.abs(known.amplitude[clipped]).min():.3g}: "
            f"{clipped.sum()} known events were left out, and larger events will be flagged"
        )
        fits = without(clipped)
    wrong = np.zeros(len(known), bool)
    while (more := np.any([_outlying_events(fit) for fit in fits], axis=0)).any():
        wrong |= more
        fits = without(more)
    if wrong.any():
        times = ", ".join(f"{time:.6g}" for time in known.time[wrong][:5])
        warnings.append(
            f"the spikes after {wrong.sum()} of the known events (at {times} s) don't belong to them, "
            "and were left out: is an event missing from the list, or listed wrongly?"
        )
    return fits, ~(clipped | wrong)
