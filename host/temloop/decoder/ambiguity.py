"""Fits that are good, but that another input would explain as well."""

import numpy as np

from temloop.decoder.refine import orthogonalise, whitened_lines
from temloop.decoder.search import LEAST_SHARE, SHARP, WORTH_AN_EVENT, Window
from temloop.decoder.track import settle
from temloop.equations.columns import columns_at
from temloop.equations.covariance import whiten, whitening_factor, with_fitted_slopes
from temloop.equations.rows import Estimates, Model, Rows
from temloop.model.records import Mask

# Outside a stated burst, only sharp data tell events this close from a kernel that is too wide.
RESOLVED_IN_CORES = 0.2
# As LEAST_SHARE, until some event has shown that the machine is right.
LEAST_SHARE_UNPROVEN = 0.3
# An amplitude under this many deviations is faint, and a response's corners lie within this time.
FAINT, CORNERS_IN_CORES = 40.0, 1.25
# Decoded events may lie this much further apart than the stated span, and still be one burst.
SPAN_MARGIN = 1.05
# Other starts for a close pair, in units of its spacing, and the χ² within which their results count.
RIVAL_SHIFTS = (-0.25, -0.1, 0.1, 0.25)
NEARLY_AS_GOOD = 12.0


def settle_among_rivals(model: Model, rows: Rows, guess: Estimates) -> Estimates:
    """Settle, and again from nearby starts if events are close: their χ² can have several minima.

    The best is kept, with error bars that reach any other nearly as good.
    """
    best, least = settle(model, rows, guess, guess["time"].copy())
    times, rivals = best["time"].copy(), [(least, best)]
    blunt = best["amplitude"] ** 2 < SHARP**2 * best["amplitude_variance"]
    for first in np.flatnonzero((np.diff(times) < SPAN_MARGIN * model.burst_span) & blunt[1:]):
        for shift in RIVAL_SHIFTS:
            start = times.copy()
            start[first : first + 2] += shift * (times[first + 1] - times[first])
            rival, chi_square = settle(model, rows, guess, start)
            rivals.append((chi_square, rival[np.argsort(rival["time"])]))
    least, best = min(rivals, key=lambda rival: rival[0])
    for chi_square, rival in rivals:
        for name in ("time", "amplitude") if chi_square < least + NEARLY_AS_GOOD else ():
            reach = (rival[name] - best[name]) ** 2 / (1 + chi_square - least)
            best[f"{name}_variance"] = np.maximum(best[f"{name}_variance"], reach)
    return best[np.argsort(best["time"])]


def may_patch_the_kernel(model: Model, events: Estimates, window: Window) -> Mask:
    """A slightly wrong kernel can fit well as an event with others, small or close, beside it."""
    size, apart = np.abs(events["amplitude"]), np.abs(np.subtract.outer(events["time"], events["time"]))
    blunt = size < SHARP * np.sqrt(events["amplitude_variance"])
    share = np.where(blunt & (not window.proven), LEAST_SHARE_UNPROVEN, LEAST_SHARE)
    dwarfed = (size[:, None] < share * size) & (apart < model.core / 2)
    close = blunt & (apart < RESOLVED_IN_CORES * model.core)
    beside = (dwarfed | dwarfed.T | close) & (apart > SPAN_MARGIN * model.burst_span)
    # In strong input noise, faint events can be the corners of one response, taken one by one.
    faint = size < FAINT * np.sqrt(events["amplitude_variance"])
    corners = faint & (model.input_noise > 0) & ((apart < CORNERS_IN_CORES * model.core).sum(axis=0) > 1)
    return np.asarray(beside.any(axis=0) | corners | window.suspect & blunt)


def may_hide_another(model: Model, rows: Rows, events: Estimates, burst: slice) -> bool:
    """Whether the spikes would be the same if an event of the burst were two, half a span apart."""
    factor = whitening_factor(model, with_fitted_slopes(model, rows, events))
    explained = whitened_lines(model, rows, factor, events["time"].copy())[:-1]
    orthogonalise(explained)
    times, shift = events["time"][burst], model.burst_span / 4
    halves = (columns_at(model.table, rows, times - shift) + columns_at(model.table, rows, times + shift)) / 2
    whiten(factor, halves)
    left = halves - halves @ explained.T @ explained
    return bool(((left**2).sum(axis=1) * events["amplitude"][burst] ** 2 < WORTH_AN_EVENT).any())
