"""Moments by exact local reproduction: the `ideal` method.

Between two knots an E-spline is a sum of terms tʳ·exp(αt). So a row that sees every event of a burst
before the first knot is a fixed combination of the moments Σ a·τʳ·exp(−ατ), and enough such rows give
them all. Exponents in even steps, or one repeated, then make a sequence for Prony's method.
Equations are numbered as in Alexandru and Dragotti, arXiv:1905.03183: the reproduction is (13), or (15) for
pulses and (10) for polynomials, and the moments are (18) and (28).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.polynomial import chebyshev, legendre

from temloop.decoder.fri.prony import Complexes, cadzow, prony, real_amplitudes
from temloop.equations.rows import Rows
from temloop.model.errors import InputError
from temloop.model.kernels import ESpline
from temloop.model.machine import Channel, Machine
from temloop.model.records import Floats, Ints, Mask
from temloop.model.signal import Signal, response
from temloop.model.table import joined

SAME_EXPONENT = 1e-9
# A pulse's outer tails that hold less than this fraction of it don't move the knots.
NEGLIGIBLE = 1e-13
_NODES, _WEIGHTS = legendre.leggauss(16)

Term = tuple[complex, int]  # α and r, with time in units of the machine's T


@dataclass(frozen=True, eq=False)
class _Stretch:
    """One channel's response from `first` to `last` (s), where it has no knot, as a sum of terms."""

    first: float
    last: float
    terms: list[Term]
    coefficients: Complexes
    leak: float


class ExactReproduction:
    """Fails unless the kernels are E-splines whose exponents can resolve a whole burst."""

    def __init__(self, machine: Machine, signal: Signal) -> None:
        self._unit = machine.time_scale
        self._stretches = [_first_stretch(channel, signal, self._unit) for channel in machine.channels]
        self._sequence = _longest_sequence({term for stretch in self._stretches for term in stretch.terms})
        if len(self._sequence) < 2 * signal.burst_size:
            raise InputError(
                f"the ideal method needs {2 * signal.burst_size} exponents in even steps, and these kernels "
                f"have {len(self._sequence)}: use the method approx or refined"
            )

    def first_samples(self, rows: Rows, span: float) -> Iterator[Rows]:
        """The samples to begin with, of a burst that was noticed at the first row.

        Within the paper's bounds, a channel's first P after the one or two that overlap the burst are free of
        knots (25, 26, 53, 54). At a lower threshold, so are the first that start a whole burst later.
        """
        channels = [np.flatnonzero(rows["channel"] == index) for index in range(len(self._stretches))]

        def taken(places: list[Ints]) -> Rows:
            return joined(
                rows[own[: len(each.terms)]] for own, each in zip(places, self._stretches, strict=True)
            )

        for overlapping in range(3):
            yield taken([own[overlapping:] for own in channels])
        late = rows["start"] >= rows[0].end + span + 2 * self._stretches[0].first
        yield taken([own[late[own]] for own in channels])

    def locate(self, rows: Rows, first: float, last: float, count: int) -> tuple[Floats, Floats] | None:
        """`count` events that lie from `first` to `last`, or None if too few rows are free of knots."""
        return self.from_samples(rows[self.free_of_knots(rows, first, last)], (first + last) / 2, count)

    def free_of_knots(self, rows: Rows, first: float, last: float) -> Mask:
        begins, ends = np.array([(each.first, each.last) for each in self._stretches])[rows["channel"]].T
        return np.asarray((rows["start"] >= last + begins) & (rows["end"] <= first + ends))

    def from_samples(self, rows: Rows, origin: float, count: int) -> tuple[Floats, Floats] | None:
        """The same from rows that are taken as free of knots. `origin` is a time near the events."""
        found: dict[Term, list[complex]] = {}
        for channel, stretch in enumerate(self._stretches):
            own = rows[rows["channel"] == channel]
            if len(own) >= len(stretch.terms):
                for term, moment in zip(stretch.terms, self._moments(stretch, own, origin), strict=True):
                    found.setdefault(term, []).append(moment)
        sequence = self._sequence if found.keys() >= set(self._sequence) else _longest_sequence(set(found))
        if len(sequence) < 2 * count:
            return None
        moments = cadzow(np.array([np.mean(found[term]) for term in sequence]), count)
        roots, step = prony(moments, count), sequence[1][0] - sequence[0][0]
        places = np.sort((-np.log(roots + 1e-300) / step if step else roots).real)
        basis = np.array([places**power * np.exp(-exponent * places) for exponent, power in sequence])
        if not np.isfinite(basis).all():
            return None
        return origin + places * self._unit, real_amplitudes(basis, moments)

    def _moments(self, stretch: _Stretch, rows: Rows, origin: float) -> Complexes:
        half = (rows["end"] - rows["start"])[:, None] / 2
        ago = half * (1 + _NODES)
        weights = np.where(rows["integrates"][:, None], half * np.exp(-stretch.leak * ago), 0.5) * _WEIGHTS
        time = ((rows["end"] - origin)[:, None] - ago) / self._unit
        matrix = np.zeros((len(rows), len(stretch.terms)), complex)
        for column, (exponent, power) in enumerate(stretch.terms):
            for (other, higher), coefficient in zip(stretch.terms, stretch.coefficients, strict=True):
                if other == exponent and higher >= power:
                    shape = time ** (higher - power) * np.exp(exponent * time)
                    matrix[:, column] += (
                        coefficient * math.comb(higher, power) * (-1) ** power * (shape * weights).sum(1)
                    )
        matrix = np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
        scale = np.abs(matrix).max(axis=0) + 1e-300
        return np.asarray(np.linalg.lstsq(matrix / scale, rows["value"], rcond=1e-15)[0] / scale)


def _first_stretch(channel: Channel, signal: Signal, unit: float) -> _Stretch:
    kernel = channel.kernel
    if not isinstance(kernel, ESpline):
        raise InputError(
            "the ideal method needs an E-spline or B-spline kernel: use the method approx or refined"
        )
    first, last = 0.0, kernel.time_scale
    if signal.pulse:
        outline = signal.pulse.outline()
        first, last = outline.time_of_fraction(1 - NEGLIGIBLE), last + outline.time_of_fraction(NEGLIGIBLE)
    if last <= first:
        raise InputError("the ideal method needs pulses shorter than T: use the method approx or refined")
    exponents = [complex(np.round(exponent * unit, 14)) for exponent in kernel.exponents]
    if kernel.derivative and signal.kind != "steps" and 0 in exponents:
        exponents.remove(0)
    terms = [(exponent, exponents[:index].count(exponent)) for index, exponent in enumerate(exponents)]
    time = first + (last - first) * (1 + chebyshev.chebpts1(4 * len(terms))) / 2
    basis = np.array([(time / unit) ** power * np.exp(exponent * time / unit) for exponent, power in terms]).T
    coefficients = np.linalg.lstsq(basis, response(kernel, signal)(time), rcond=1e-15)[0]
    return _Stretch(
        first,
        last,
        terms,
        coefficients,
        channel.trigger.leak,
    )


def _longest_sequence(terms: set[Term]) -> list[Term]:
    """The longest run of exponents in even steps, or of powers with one exponent."""
    plain = sorted((exponent for exponent, power in terms if not power), key=lambda z: (z.real, z.imag))
    runs = [
        sorted((term for term in terms if term[0] == exponent), key=lambda term: term[1])
        for exponent in plain
    ]
    for first, second in permutations(plain, 2):
        run = [first, second]
        while nearby := [
            z for z in plain if z not in run and abs(z - run[-1] - (second - first)) < SAME_EXPONENT
        ]:
            run.append(nearby[0])
        runs.append([(exponent, 0) for exponent in run])
    return max(runs, key=len, default=[])
