"""Find the events in a block: add them where a template matches what is left, then keep those that hold.

There are two ways to be an event. One is to fit a known shape and stand clear of the background. The other is
to be activity that is large for this signal, whatever its shape: that comes back flagged, and is never lost.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from temloop.decoder.statuses import SIGNIFICANT, Doubt
from temloop.decoder.varied.block import NO_GUESSES, SHAPE_FREEDOM, Block, Fit, Guesses, crowding
from temloop.decoder.varied.templates import STEPS_A_LOBE
from temloop.equations.rows import EVENT, Estimates
from temloop.model.records import Floats, Ints, Mask
from temloop.model.signal import Signal
from temloop.model.table import blank, joined

# Activity of this share of the usual event's is an event, if it is this many times the background's.
MINOR, ABOVE_BACKGROUND = 0.3, 2.5
# A match of this many deviations is worth a fit, and of this many a mention.
PROMISING, NOTABLE = 4.0, 5.0
# A shape fits if it leaves at most this many times the usual variation, and this many times the background.
ODD_SHAPE, ODD_BACKGROUND = 3.0, 2.0
# One that comes sooner than the signal allows is flagged if it has this share of its neighbour's strength, or
# the usual shape to within this. Otherwise it is a part of that neighbour.
RIVAL, PLAIN_MISFIT = 0.6, 0.15
# An event of this share of the usual size is surely no cycle of hum.
PLAIN = 0.5
# A match of the sign that the signal rules out counts for this much.
WRONG_SIGN = 0.5
# Two readings fix an event, and it takes those of the shape's error to tell that it fits.
LEAST_READINGS = 2 + SHAPE_FREEDOM
MOST_ROUNDS = 6
# The share of its shape's energy that the readings keep of any event that fired its own spikes.
LEAST_SEEN = 0.25


class Evidence(NamedTuple):
    """For each event. `activity` is its own and what it leaves, over the usual event's.

    fits: its shape. clear: of its own deviation. notable: above the background. checked: by enough readings.
    """

    amplitude_variance: Floats
    time_variance: Floats
    fits: Mask
    clear: Mask
    activity: Floats
    notable: Mask
    checked: Mask
    misfit: Floats
    noise: Floats


class Found(NamedTuple):
    """Events in order of time, and for each: its shape's number, the share by which it differs from that
    beyond the background, and the deviation that the background gives its amplitude.
    """

    events: Estimates
    shapes: Ints
    misfits: Floats
    noises: Floats

    def only(self, kept: Mask | Ints) -> "Found":
        return Found(self.events[kept], self.shapes[kept], self.misfits[kept], self.noises[kept])

    @classmethod
    def join(cls, parts: Iterable["Found"]) -> "Found":
        empty = cls(blank(0, EVENT), np.empty(0, np.int64), np.empty(0), np.empty(0))
        events, shapes, misfits, noises = zip(empty, *parts, strict=True)
        return cls(joined(events), np.concatenate(shapes), np.concatenate(misfits), np.concatenate(noises))


@dataclass(frozen=True)
class Finder:
    signal: Signal

    def find(self, block: Block) -> Found:
        events, usual = NO_GUESSES, self.signal.usual_amplitude
        # At first the trace may be all events, as close as they come. Once they are found, it can't be.
        for rate in (1 / (2 * max(self._spacing(block), block.templates.core)), 0.0):
            events = events.only(np.abs(events.amplitude) > PLAIN * usual)
            block.whiten(events, usual, rate)
            fit, evidence = self._pruned(block, self._grown(block, events))
            events = fit.events
        found = blank(len(events.time), EVENT)
        found["time"], found["amplitude"], found["crowding"] = events.time, events.amplitude, 1.0
        found["time_variance"] = evidence.time_variance
        found["amplitude_variance"] = evidence.amplitude_variance
        found["doubts"] = np.where(evidence.fits, np.where(evidence.clear, 0, Doubt.UNRESOLVED), Doubt.MISFIT)
        found["doubts"][~evidence.checked] |= Doubt.FEW_ROWS
        return Found(found, events.shape, evidence.misfit, evidence.noise).only(np.argsort(events.time))

    def _grown(self, block: Block, known: Guesses) -> Fit:
        fit, tried = block.fit(known), np.zeros(len(block.grid), bool)
        for _ in range(MOST_ROUNDS):
            new = self._candidates(block, fit, tried)
            if not len(new.time):
                break
            fit = block.fit(Guesses(*(np.concatenate(each) for each in zip(fit.events, new, strict=True))))
            fit = self._with_best_shapes(block, fit)
        return fit

    def _scores(self, block: Block, matched: Floats) -> Floats:
        """Matches as shares of the usual event's, so that the best takes the most energy."""
        norms = np.linalg.norm(block.shapes, axis=1)[:, None]
        scores = np.abs(matched) * norms / (norms[0] * self.signal.usual_amplitude)
        return np.asarray(scores * np.where(matched * self.signal.sign < 0, WRONG_SIGN, 1))

    def _candidates(self, block: Block, fit: Fit, tried: Mask) -> Guesses:
        """Each best match of its neighbourhood. `tried` is told of them, so that none comes twice."""
        signal, matched, spacing = self.signal, block.matched(fit.residual), self._spacing(block)
        scores = self._scores(block, matched)
        shape, score = scores.argmax(axis=0), scores.max(axis=0)
        size = np.take_along_axis(matched, shape[None], axis=0)[0]
        noise = np.median(matched**2, axis=1)[shape] / 0.455  # the median of χ² with one degree of freedom
        noise = np.maximum(noise, signal.background**2 * (shape == 0))
        varied = (
            signal.variation**2 / SHAPE_FREEDOM * block.matched_power(fit.model)[shape, np.arange(len(shape))]
        )
        clear = (size**2 > PROMISING**2 * (noise + varied)) & (np.abs(size) > self._least(shape) / 2)
        taken = np.zeros(len(score), bool)
        taken[np.searchsorted(block.grid, fit.events.time).clip(0, len(score) - 1)] = True
        too_soon = ndimage.maximum_filter1d(taken, 2 * spacing + 1) & (score < MINOR)
        taken = too_soon | ndimage.maximum_filter1d(taken | tried, STEPS_A_LOBE + 1)
        # Events with no quiet between them pass for noise until they have been taken away.
        large = score > np.where(size**2 > ABOVE_BACKGROUND**2 * noise, MINOR / 2, MINOR)
        score = score * ((score == ndimage.maximum_filter1d(score, 3)) & ~taken & (clear | large))
        apart = max(spacing, block.templates.core)
        places = np.flatnonzero((score > 0) & (score == ndimage.maximum_filter1d(score, 2 * apart + 1)))
        tried[places] = True
        return Guesses(block.grid[places], shape[places], size[places])

    def _least(self, shapes: Ints) -> Floats:
        """With several shapes, some would match any faint wiggle. So only the usual one may be faint."""
        least = self.signal.least_amplitude
        return np.where(shapes > 0, max(MINOR * self.signal.usual_amplitude, least), least)

    def _spacing(self, block: Block) -> int:
        return max(round(self.signal.least_spacing / block.templates.step), STEPS_A_LOBE // 2)

    def _with_best_shapes(self, block: Block, fit: Fit) -> Fit:
        """Neighbours bend a first match, so each event chooses again once they are taken away."""
        if len(block.shapes) == 1:
            return fit
        time, shape, amplitude = fit.events.time.copy(), fit.events.shape.copy(), fit.events.amplitude
        for index, column in enumerate(fit.columns):
            scores = self._scores(block, block.matched(fit.residual + amplitude[index] * column))
            scores *= np.abs(block.grid - time[index]) < block.templates.core * block.templates.step
            best, place = np.unravel_index(scores.argmax(), scores.shape)
            if best != shape[index] and scores[best, place]:
                time[index], shape[index] = block.grid[place], best
        if (shape == fit.events.shape).all():
            return fit
        return min(
            fit, block.fit(Guesses(time, shape, amplitude)), key=lambda each: each.residual @ each.residual
        )

    def _pruned(self, block: Block, fit: Fit) -> tuple[Fit, Evidence]:
        """The weakest of each crowd goes first, as the others may hold without it."""
        signal, step = self.signal, block.templates.step
        while True:
            evidence, events = self._evidence(block, fit), fit.events
            apart = np.abs(events.time[:, None] - events.time) / step
            strength = np.abs(events.amplitude) * np.linalg.norm(fit.columns, axis=1)
            rank = np.argsort(np.argsort(strength))
            beside = np.where(rank[:, None] < rank, apart, np.inf).min(axis=1, initial=np.inf)
            sure = evidence.fits & evidence.clear & evidence.checked
            sure &= np.abs(events.amplitude) >= self._least(events.shape)
            # One as faint as a stronger event's variation may be that, and only the usual shape may be faint.
            tails = np.where((rank[:, None] < rank) & (apart < block.templates.reach), strength, 0)
            distinct = strength > ODD_SHAPE * signal.variation * tails.max(axis=1, initial=0.0)
            sure &= ((events.shape == 0) & distinct) | (evidence.activity > MINOR)
            large = (evidence.activity > MINOR) & evidence.notable & (beside > block.templates.core)
            near = (apart < signal.least_spacing / step) & (rank[:, None] < rank)
            rivals = (large | sure) & (
                strength > RIVAL * np.where(near, strength, 0).max(axis=1, initial=0.0)
            )
            plain = (
                sure & (events.shape == 0) & (evidence.misfit < PLAIN_MISFIT) & (evidence.activity > MINOR)
            )
            failed = ~(sure | large) | (near.any(axis=1) & ~(plain | rivals))
            failed |= self._is_in_a_silence(block, fit)
            if not failed.any():
                told_apart = distinct & ~near.any(axis=1) & ~self._may_be_one(block, fit, distinct)
                return fit, evidence._replace(clear=evidence.clear & told_apart)
            weaker_failed = (rank[:, None] > rank) & failed & (apart < block.templates.core)
            fit = self._with_best_shapes(block, block.fit(events.only(~failed | weaker_failed.any(axis=1))))

    def _is_in_a_silence(self, block: Block, fit: Fit) -> Mask:
        """The readings hardly see it, so a fit can give it any size. But a large one would have fired."""
        whole = np.sum(block.shapes**2, axis=1)[fit.events.shape]
        unseen = np.sum(fit.columns**2, axis=1) < LEAST_SEEN * whole
        is_large = np.abs(fit.events.amplitude) > self.signal.usual_amplitude
        return np.asarray(unseen & is_large & ~block.cuts(fit.events))

    def _may_be_one(self, block: Block, fit: Fit, distinct: Mask) -> Mask:
        """Each of two neighbours whose sum would fit one event, if that were as wide as events can vary."""
        time, amplitude, merged = fit.events.time, fit.events.amplitude, np.zeros(len(distinct), bool)
        close = np.abs(time[:, None] - time) < block.templates.core * block.templates.step
        most = ODD_SHAPE * self.signal.variation
        for pair in np.argwhere(np.triu(close & distinct & distinct[:, None], 1)):
            both = amplitude[pair] @ fit.columns[pair]
            taken = max(block.taken_by_one(both, stretch) for stretch in (1.0, 1 + most))
            merged[pair] |= both @ both - taken < most**2 * taken
        return merged

    def _evidence(self, block: Block, fit: Fit) -> Evidence:
        signal, amplitude = self.signal, fit.events.amplitude
        powers = block.powers(fit, signal.background**2)
        varied = signal.variation**2 * powers.model
        unexplained = powers.residual - ODD_BACKGROUND**2 * powers.background
        alone = powers.noise + np.maximum(varied, unexplained) / SHAPE_FREEDOM
        norms, slopes = (np.sum(each**2, axis=1) + 1e-300 for each in (fit.columns, fit.slopes))
        of_size, of_time = alone * crowding(fit)
        # The fit places a pulse's edges. A change of its shape moves the peak between them.
        of_peak = (
            np.maximum(varied, unexplained)
            / (powers.model + 1e-300)
            * block.templates.tops[fit.events.shape] ** 2
        )
        usual = signal.usual_amplitude**2 * np.sum(block.shapes[0] ** 2)
        power = amplitude**2 + np.maximum(powers.residual - powers.background, 0)
        return Evidence(
            amplitude_variance=of_size,
            time_variance=of_time * norms / slopes * block.templates.step**2 / (amplitude**2 + 1e-300)
            + of_peak,
            fits=(unexplained < ODD_SHAPE**2 * varied) & ~(amplitude * signal.sign < 0),
            clear=amplitude**2 > SIGNIFICANT**2 * of_size,
            activity=np.sqrt(power * norms / usual),
            notable=(power > ABOVE_BACKGROUND**2 * powers.background)
            | (amplitude**2 > NOTABLE**2 * powers.noise),
            checked=powers.readings >= LEAST_READINGS,
            noise=np.sqrt(powers.noise),
            misfit=np.sqrt(np.maximum(powers.residual - powers.background, 0) / (powers.model + 1e-300)),
        )
