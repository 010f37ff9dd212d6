"""Explain a window that one event doesn't: bursts, overlaps, and spikes that don't fit the machine.

The search takes the rows in order, a stage at a time, and adds an event when those it has stop
fitting. An event that only patches a wrong kernel is small or sits against another, so such events
are kept only when the data fix them sharply. If nothing fits the stated noise, the search runs again
with ever more allowance for a wrong machine, and what it finds is a misfit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from temloop.decoder.judge import SIGNIFICANT, fires_too_early, fits, fits_closely
from temloop.decoder.moments import locate_one
from temloop.decoder.prony import locate_burst
from temloop.decoder.refine import orthogonalise, refine, whitened_lines
from temloop.decoder.track import window_start
from temloop.equations.columns import columns_at, first_row_after
from temloop.equations.covariance import whiten, whitening_factor, with_fitted_slopes, with_guessed_slopes
from temloop.equations.rows import Estimates, Model, Rows
from temloop.model.records import Floats, Mask

# Errors of the kernel, relative to its peak, that are allowed in turn. A handful of false events can
# patch a wrong kernel to within SMALL, so that one is only for a machine that has been seen to fit.
ROUNDING, SMALL, WRONG_MACHINE = 1e-5, 2e-3, 0.1
STAGE_IN_CORES = 0.25
BURST_STAGE_IN_CORES = 0.4
LEAST_STAGE_ROWS = 4
SCAN_POINTS_PER_CORE = 32
SCAN_PEAKS = 3
FIRST_RIDGE = 1e-11
MOST_HALVINGS = 3
MOST_EVENTS = 24
# The χ² that an event must explain. With the stated noise, chance gives this once in millions of tries.
WORTH_AN_EVENT = 36.0
# A lone event is reported from this χ², though not as `ok`.
WORTH_A_MENTION = 22.0
# What makes an event beside others believable: see _doubtful.
SHARP = 1e5
LEAST_SHARE = 0.1
LEAST_SPACING_IN_CORES = 0.1
# An event with no more rows than this, at the window's end, is left to the next window.
LATECOMER_ROWS = 8
LATECOMER_IN_CORES = 0.6
# With a wrong machine, one more event of a burst must shrink χ² by this factor.
DECISIVE = 10.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Events in order of time, fitted to the first `stop` rows of a window."""

    events: Estimates
    chi_square: float
    stop: int

    @property
    def times(self) -> Floats:
        return np.array(self.events["time"])

    @property
    def spare(self) -> int:
        return self.stop - 2 * len(self.events)

    @property
    def cost(self) -> float:
        """Compares fits with different numbers of events and rows."""
        return self.chi_square - 1.5 * self.stop + WORTH_AN_EVENT * len(self.events)

    @property
    def sharpness(self) -> Floats:
        """Each amplitude in units of its deviation."""
        deviation = np.sqrt(self.events["amplitude_variance"])
        return np.asarray(np.nan_to_num(np.abs(self.events["amplitude"]) / deviation))


@dataclass(frozen=True, eq=False)
class Window:
    """Rows that hold activity from `noticed` on. Events near `known` fitted them up to `checked`.

    The machine is `suspect` if the last events didn't fit it, and `proven` if a recent one did.
    `after_gap` says that spikes may be missing before the rows.
    """

    rows: Rows
    noticed: float
    known: Floats
    checked: float
    suspect: bool
    proven: bool
    after_gap: bool


def explain(model: Model, window: Window, burst_size: int) -> tuple[Fit, Rows, bool]:
    """The events of a window, its rows with the variance that was allowed, and whether none was needed."""
    for allowance in (0.0, ROUNDING, *[SMALL] * window.proven, WRONG_MACHINE):
        rows = _loosened(window.rows, allowance)
        search = _Search(model, replace(window, rows=rows), burst_size, insist=allowance == WRONG_MACHINE)
        fit = search.run(window.known, window.checked)
        if model.input_noise and not (
            fit and len(fit.events) <= len(window.known) and fit.chi_square < fit.spare
        ):
            # In strong noise a kernel's later corner can pass for an onset, until the whole kernel is seen.
            fits_found = (fit, search.run(window.known, np.inf))
            fit = min(filter(None, fits_found), key=lambda each: each.cost, default=None)
        if fit is None:
            continue
        patched = window.suspect and len(fit.events) > burst_size and fit.sharpness.min() < SHARP
        if not patched:
            break
    assert fit is not None
    if allowance:
        fit = search.complete_burst(fit)
    return fit, rows[: fit.stop], not allowance


def _worth(fit: Fit) -> float:
    return WORTH_AN_EVENT if len(fit.events) else WORTH_A_MENTION


def _loosened(rows: Rows, allowance: float) -> Rows:
    """An error in the kernel adds up over an interval, so long intervals lose the most weight."""
    rows = rows.copy()
    duration = rows["end"] - rows["start"]
    lasting = np.sort(duration[duration > 0])
    stretch = np.maximum(duration / lasting[len(lasting) // 8], 1) if len(lasting) else 0.25
    rows["variance"] += (allowance * rows["level"] * stretch) ** 2
    return rows


class _Search:
    def __init__(self, model: Model, window: Window, burst_size: int, *, insist: bool) -> None:
        self._model, self._rows, self._noticed = model, window.rows, window.noticed
        self._after_gap = window.after_gap
        self._burst_size, self._insist = burst_size, insist
        self._factor = whitening_factor(model, with_guessed_slopes(window.rows))

    def run(self, known: Floats, checked: float) -> Fit | None:
        """None if no believable events fit, unless the search must insist."""
        times, done, halvings = known, first_row_after(self._rows, max(checked, self._noticed)), MOST_HALVINGS
        stops = list(self._stages(checked))
        while stops:
            fit = self._grow(times, stops[0])
            if self._insist or fits(fit.chi_square, fit.spare):
                times, done = fit.times, stops.pop(0)
            elif halvings and stops[0] - done >= LEAST_STAGE_ROWS:
                # The stage may have brought several events at once.
                stops.insert(0, (done + stops[0]) // 2)
                halvings -= 1
            else:
                return None
        if len(fit.events) > 1:
            fit = self._reweighted(fit)
        fit = self._believable(self._pruned(fit))
        return fit if self._insist or fits(fit.chi_square, fit.spare) else None

    def _reweighted(self, fit: Fit) -> Fit:
        """Guessed slopes overstate a large jitter, which can hide an event among its neighbours."""
        guessed = self._factor
        self._factor = whitening_factor(self._model, with_fitted_slopes(self._model, self._rows, fit.events))
        again = self._grow(fit.times, fit.stop)
        if len(again.events) > len(fit.events) and fits(again.chi_square, again.spare):
            return again
        self._factor = guessed
        return fit

    def complete_burst(self, fit: Fit) -> Fit:
        """A loose fit can pass two close events as one, so try those that the signal class allows."""
        for _ in range(self._burst_size - 1):
            larger = self._best_of(self._with_one_more(fit, fit.times), fit)
            if larger.spare < LEAST_STAGE_ROWS or not DECISIVE * larger.chi_square < fit.chi_square:
                break
            if self._doubtful(larger, larger.sharpness * np.sqrt(larger.spare / larger.chi_square)).any():
                break
            fit = larger
        return fit

    def _stages(self, checked: float) -> Iterator[int]:
        model = self._model
        # Only rows past a knot tell the events of a burst well apart.
        whole_burst = self._noticed + (model.burst_span + BURST_STAGE_IN_CORES * model.core) * (
            self._burst_size > 1
        )
        stop = first_row_after(self._rows, max(checked, whole_burst))
        extra = 2 * self._burst_size
        while True:
            later = self._rows["end"][max(stop - 1, 0)] + STAGE_IN_CORES * self._model.core
            stop = max(first_row_after(self._rows, later), stop + LEAST_STAGE_ROWS + extra)
            if stop + LEAST_STAGE_ROWS > len(self._rows):
                yield len(self._rows)
                return
            yield stop
            extra = 0

    def _fit(self, times: Floats, stop: int) -> Fit:
        events, chi_square = refine(self._model, self._rows[:stop], self._factor, np.array(times, float))
        return Fit(events[np.argsort(events["time"])], chi_square if chi_square >= 0 else np.inf, stop)

    def _grow(self, times: Floats, stop: int) -> Fit:
        """Add events until the rows fit. Each addition starts from the last, even if that didn't fit."""
        best = fit = self._fit(times, stop)
        for _ in range(self._burst_size + 1):
            if (len(fit.events) and fits_closely(best.chi_square, best.spare)) or len(
                fit.events
            ) >= MOST_EVENTS:
                break
            if len(fit.events) and fit.spare < 1:
                break
            larger = self._best_of(self._with_one_more(fit, times), fit)
            if larger.chi_square > fit.chi_square - _worth(fit):
                break
            fit, times = larger, larger.times
            best = self._pruned(fit)
        return best

    def _best_of(self, candidates: Iterator[Fit], best: Fit) -> Fit:
        """A ringing kernel fits half a period earlier too, but would then have fired earlier spikes."""
        model, least = self._model, best.chi_square
        for fit in candidates:
            early = len(fit.events) == 1 and fires_too_early(model, self._rows, fit.events, fit.times[0])
            if fit.chi_square + early * WORTH_A_MENTION < least:
                best, least = fit, fit.chi_square + early * WORTH_A_MENTION
                if fits_closely(fit.chi_square, fit.spare) and not (early or model.input_noise):
                    break
        return best

    def _with_one_more(self, fit: Fit, before: Floats) -> Iterator[Fit]:
        """Fits with one more event, likeliest first. `before` are the times that the fit started from."""
        model, rows, count = self._model, self._rows[: fit.stop], len(fit.events) + 1
        if count == 1 and not model.input_noise:
            yield self._fit(np.array([locate_one(model, rows, self._noticed, 2)[0]]), fit.stop)
        elif 1 < count <= self._burst_size:
            latest = self._noticed - model.onset + model.burst_span
            interval = (
                min(fit.times[0], latest) - model.burst_span,
                min(fit.times[-1] + model.burst_span, latest),
            )
            if 0 < interval[1] - interval[0] < model.reach + 2 * model.burst_span:
                yield self._fit(locate_burst(model, rows, interval, count, FIRST_RIDGE)[0], fit.stop)
            yield self._fit(fit.times.mean() + np.linspace(-0.4, 0.4, count) * model.burst_span, fit.stop)
        if count == 1:
            yield self._fit(np.array([self._noticed - model.onset - model.core / 50]), fit.stop)
        for times in [before] if np.array_equal(before, fit.times) else [before, fit.times]:
            for time in self._scan(times, rows):
                yield self._fit(np.append(times, time), fit.stop)

    def _scan(self, others: Floats, rows: Rows) -> Floats:
        """The times where one more event explains the most, with the others free to move a little."""
        model = self._model
        first = min(window_start(model, self._noticed), self._noticed - model.reach)
        cores = (rows["end"][-1] - first) / model.core
        times = np.linspace(first, rows["end"][-1], 8 + int(cores * SCAN_POINTS_PER_CORE))[:-1] - model.onset
        if model.input_noise:
            # Input noise leaves the kernel's corners to tell the time, so peaks are only a spike wide.
            times = np.union1d(times, (rows["start"] + rows["end"])[rows["end"] > first] / 2 - model.onset)
        basis = whitened_lines(model, rows, self._factor, others)
        orthogonalise(basis)
        kernels = columns_at(model.table, rows, times)
        whiten(self._factor, kernels)
        size = (kernels**2).sum(axis=1)
        kernels -= (kernels @ basis[:-1].T) @ basis[:-1]
        score = (kernels @ basis[-1]) ** 2 / ((kernels**2).sum(axis=1) + 1e-20 * size + 1e-300)
        padded = np.pad(score, 1)
        peaks = np.flatnonzero((score > padded[:-2]) & (score >= padded[2:]))
        return np.asarray(times[peaks[np.argsort(-score[peaks])][:SCAN_PEAKS]])

    def _pruned(self, fit: Fit) -> Fit:
        """Without the events that the others can stand in for."""
        for index in np.argsort(fit.sharpness):
            if fit.sharpness[index] > 4 * SIGNIFICANT:
                break
            smaller = self._fit(np.delete(fit.times, index), fit.stop)
            if smaller.chi_square < fit.chi_square + _worth(smaller):
                return self._pruned(smaller)
        return fit

    def _doubtful(self, fit: Fit, sharpness: Floats) -> Mask:
        size, apart = np.abs(fit.events["amplitude"]), np.abs(np.subtract.outer(fit.times, fit.times))
        largest = size[sharpness > 2].max(initial=0.0)
        close = apart < LEAST_SPACING_IN_CORES * self._model.core
        crowded = close.sum(axis=1) > self._burst_size
        # A kernel of the wrong length is exactly the right one with close pairs of opposite sign.
        cancelling = crowded & (close & (np.outer(fit.events["amplitude"], fit.events["amplitude"]) < 0)).any(
            axis=1
        )
        unheard = [
            not self._after_gap and fires_too_early(self._model, self._rows, fit.events, time)
            for time in fit.times
        ]
        weak = (sharpness < 2) | (size < LEAST_SHARE * largest)
        return np.asarray(cancelling | unheard | (sharpness < SHARP) & (weak | crowded))

    def _believable(self, fit: Fit) -> Fit:
        model = self._model
        while len(fit.events) > 1:
            doubtful = self._doubtful(fit, fit.sharpness)
            began = fit.times[-1] + model.onset
            stop = first_row_after(self._rows[: fit.stop], began - LEAST_SPACING_IN_CORES * model.core)
            heard = fit.stop - first_row_after(self._rows[: fit.stop], began)
            late = began > self._noticed + model.burst_span + LATECOMER_IN_CORES * model.core
            if late and stop and heard <= (LATECOMER_ROWS if doubtful[-1] else LEAST_STAGE_ROWS):
                fit = self._fit(fit.times[:-1], stop)
            elif doubtful.any():
                weakest = np.where(doubtful, np.minimum(fit.sharpness, SHARP), np.inf).argmin()
                fit = self._fit(np.delete(fit.times, weakest), fit.stop)
            else:
                break
        return fit
