"""One block's least-squares problem.

Over a short block, a bandlimited waveform is a Fourier series whose period is somewhat longer. A filter and
an integrator only scale each of its terms, so every trigger's rows are linear in them. The prior is a
spectrum (`prior.py`). It decides nothing where spikes are dense, and fills in between them where not.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.linalg import blas, lapack

from temloop.decoder.waveform.series import row_shares, sums, waves, whitened_rows
from temloop.equations.algebra import cholesky
from temloop.equations.covariance import TIMING, add_own_errors, shared_noise
from temloop.equations.faults import ECHO
from temloop.equations.reml import BLOCK, Excerpt, spanned
from temloop.equations.responses import Responses
from temloop.equations.rows import DOUBLED, MISSED, SOUND, Rows
from temloop.model.machine import Machine
from temloop.model.records import Floats, Ints
from temloop.model.spectra import Complexes, frequency_response

# In Nyquist intervals: what a block gives out, what it sees on each side of that, and its series' period.
KEPT, MARGIN, PERIOD = 64, 16, 124
# A tone at the band's very edge needs a few terms beyond it.
GUARD_TERMS = 3
# The normal equations hold this many digits, which bounds the accuracy at about 150 dB.
ROUNDING = 1e-15
# In levels: the residual beyond which a row loses its say, in each round of a search for faulty spikes.
TOLERANCES = 1.0, 0.3, 0.1, 0.1, 0.03, 0.03
# If more than this share of the rows are far off, it is the machine that is wrong.
MOST_FAULTY = 0.25
# The noise is estimated on about so many excerpts of a block's rows. A fit takes next to none of it in a
# direction that the columns reach this weakly.
MOST_EXCERPTS, WEAK = 10, 1e-2


@dataclass(frozen=True, eq=False)
class Basis:
    """Gains have a row a channel, and a column a term: to Y, to its slope, and to the filter's output.

    errors: a row for each independent error of a calibrated response, as a share of it.
    """

    rate: float
    to_trigger: Complexes
    to_slope: Complexes
    to_output: Complexes
    errors: Complexes

    @classmethod
    def of(cls, machine: Machine, bandwidth: float) -> Self:
        inside = PERIOD // 2
        frequencies = np.arange(inside + GUARD_TERMS + 1) * bandwidth / inside
        turns, triggers = 2j * np.pi * frequencies, [channel.trigger for channel in machine.channels]
        output = np.array([frequency_response(channel.kernel, frequencies) for channel in machine.channels])
        charge = np.array([np.append(1, 1 / (turns[1:] + each.leak)) for each in triggers])
        integrates = np.array([[each.integrates] for each in triggers])
        gains = output * np.where(integrates, charge, 1), output * np.where(integrates, 1, turns)
        errors = [
            frequency_response(error, frequencies)
            * own.conj()
            / (np.abs(output) ** 2).sum(axis=0).clip(1e-300)
            for channel, own in zip(machine.channels, output, strict=True)
            for error in channel.error_kernels()
        ]
        return cls(float(turns[1].imag), *gains, output, np.reshape(errors, (-1, len(turns))))


class Prior(Protocol):
    @property
    def variances(self) -> Floats: ...

    @property
    def memory(self) -> float: ...


class Posterior(NamedTuple):
    """The series' real unknowns, the Cholesky factor of their precision, and the noise's scale."""

    mean: Floats
    factor: Floats
    scale: float


class Block:
    """`rows` are changed in place. Spikes end the first `real`, and the noise's scale acts on those alone."""

    def __init__(self, basis: Basis, rows: Rows, real: int, centre: float) -> None:
        self._basis, self._rows, self._real, self.centre = basis, rows, real, centre
        self._columns: Floats = row_shares(rows, centre, basis.rate, basis.to_trigger).view(float)
        # The constant term has no sine, and its place holds the values.
        self._columns[:, 1] = rows["value"]
        self._white = self._normal = self._steady = self._columns[:0]
        self._weighed = rows

    def weigh(self, responses: Responses, variances: Floats, slopes: Floats) -> None:
        rows = self._weighed = self._rows.copy()
        rows["start_slope"] += slopes[0]
        rows["end_slope"] += slopes[1]
        factor = shared_noise(responses, rows, variances)
        add_own_errors(rows, variances[TIMING], factor)
        cholesky(factor)
        white = whitened_rows(factor, self._columns)
        # Thresholds that have moved add to a turning integrator's rows with each sign in turn. The weights
        # trust that pattern most of all, and a thousandth would cost 25 dB, so it is projected out.
        for channel in np.unique(rows["channel"][rows["unreset"]]):
            turns = np.sign(self._rows["end_slope"]) * (rows["channel"] == channel)
            swing = whitened_rows(factor, turns[:, None])
            white -= swing * (swing.T @ white / np.sum(swing**2))
        self._take(white)

    def _take(self, white: Floats) -> None:
        white, steady = white[: self._real], white[self._real :]
        self._white, self._normal, self._steady = white, white.T @ white, steady.T @ steady

    def solve(self, prior: Prior, scale: float) -> Posterior:
        """With `scale` times the variance of the stated noise.

        A smooth waveform stays on one side of a silence's middle, so the rows within its memory count as one.
        """
        precision = 1 / prior.variances
        scale = max(scale, ROUNDING * float((np.diag(self._normal) / precision)[2:].max()))
        while True:
            normal = self._normal / scale + self._steady / prior.memory
            target = normal[1].copy()
            normal[1] = normal[:, 1] = target[1] = 0
            factor, failed = lapack.dpotrf(normal + np.diag(precision), lower=True, overwrite_a=True)
            if not failed:
                return Posterior(lapack.dpotrs(factor, target, lower=True)[0], factor, scale)
            scale, self._steady = 10 * scale, self._steady / 10

    def residuals(self, posterior: Posterior) -> Floats:
        return np.asarray(self._rows["value"] - self._columns @ posterior.mean)

    def misfit(self, posterior: Posterior) -> tuple[float, float]:
        """χ² at the stated noise, and the largest residual of a sound row, in levels."""
        less_values = posterior.mean.copy()
        less_values[1] = -1
        left = np.abs(self.residuals(posterior)) / self._rows["level"] * (self._rows["fault"] == SOUND)
        return float(np.sum((self._white @ less_values) ** 2)), float(left.max(initial=0.0))

    def excerpts(self, posterior: Posterior) -> list[Excerpt]:
        """For an estimate of the noise. They are spread over the block."""
        firsts, left = (
            range(0, self._real, max(BLOCK, self._real // MOST_EXCERPTS)),
            self.residuals(posterior),
        )
        return [
            Excerpt(self._weighed[own], left[own], spanned(np.delete(self._columns[own], 1, axis=1), WEAK))
            for own in (slice(first, min(first + BLOCK, self._real)) for first in firsts)
        ]

    def mark_faults(self, prior: Prior) -> Posterior:
        """Mark each row that a robust fit leaves half a level off or more. Returns that fit."""
        rows, left = self._rows, np.zeros(len(self._rows))
        sound = (rows["fault"] == SOUND) & (np.arange(len(rows)) < self._real)
        for tolerance in TOLERANCES:
            self._take(self._columns * (sound / rows["level"] / (1 + (left / tolerance) ** 2))[:, None])
            fit = self.solve(prior, 1e-6)
            left = self.residuals(fit) / rows["level"] * sound
        faulty, lasted = np.flatnonzero(np.abs(left) > 0.5), rows["end"] - rows["start"]
        for row in faulty if len(faulty) < MOST_FAULTY * sound.sum() else ():
            later = (
                np.flatnonzero(rows["channel"][row + 1 : self._real] == rows["channel"][row])[:1] + row + 1
            )
            doubled = len(later) and lasted[row] < ECHO * lasted[later[0]] / 2
            rows["fault"][row] = DOUBLED if doubled else MISSED
            if doubled:  # the next row began at the first stamp
                rows["variance"][later] += rows["level"][later] ** 2
        return fit

    def slopes(self, posterior: Posterior, rows: Rows) -> Floats:
        """What the waveform adds to the slope of Y, at each row's start and at its end."""
        angles = self._basis.rate * (np.append(rows["start"], rows["end"]) - self.centre)
        weights = self._basis.to_slope * posterior.mean.view(complex).conj()
        return sums(angles, np.tile(rows["channel"], 2), weights).reshape(2, -1)

    def input_at(self, posterior: Posterior, times: Floats) -> tuple[Floats, Floats]:
        """The values and their variances."""
        terms = self._terms(times, np.zeros(len(times), np.int64), np.ones_like(self._basis.to_output))
        moved = (posterior.mean.view(complex) * self._basis.errors.conj()).view(float)
        return terms @ posterior.mean, _variances(posterior, terms) + ((terms @ moved.T) ** 2).sum(axis=1)

    def output_at(self, posterior: Posterior, channel: int, time: float) -> tuple[float, float]:
        """The same for a filter's output."""
        terms = self._terms(np.array([time]), np.array([channel]), self._basis.to_output)
        return float(terms[0] @ posterior.mean), float(_variances(posterior, terms)[0])

    def _terms(self, times: Floats, channels: Ints, gains: Complexes) -> Floats:
        terms: Floats = waves(self._basis.rate * (times - self.centre), channels, gains).view(float)
        terms[:, 1] = 0
        return terms


def _variances(posterior: Posterior, terms: Floats) -> Floats:
    if not len(terms):
        return np.empty(0)
    spread = blas.dtrsm(1.0, posterior.factor, terms.T, lower=True)
    return np.asarray(np.einsum("ij,ij->j", spread, spread))


def first_slopes(rows: Rows) -> Floats:
    """From the rows alone: at each spike, the mean of the rates over the two intervals that meet there."""
    rates = np.where(
        rows["spans"], rows["value"] / np.maximum(rows["end"] - rows["start"], math.ulp(1.0) ** 2), 0.0
    )
    slopes, later = (
        np.array([rates, rates]),
        np.flatnonzero((rows["back"] > 0) & (rows["back"] <= np.arange(len(rows)))),
    )
    earlier = later - rows["back"][later]
    slopes[0, later] = slopes[1, earlier] = (rates[later] + rates[earlier]) / 2
    return slopes
