"""Impulse responses of the filter before the trigger.

Each kernel has a `time_scale` T, in which errors are stated, and a `shape()`. With `derivative`
set, the filter is the derivative of that shape.
"""

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import ClassVar

import numpy as np

from temloop.model.checks import require_finite, require_positive, store_numbers
from temloop.model.errors import InputError
from temloop.model.piecewise import Piecewise, convolve, fit, straight_lines
from temloop.model.records import Floats

MOST_ORDER = 16
MOST_SAMPLES = 20_000
# The largest |exponent| * T of an E-spline, and the largest ratio between an RC filter's poles.
MOST_STIFFNESS = 1e4
# exp(-36) is below the rounding error of the tail's start.
TAIL_TIME_CONSTANTS = 36.0
SPLINE_DEGREE = 4


def _require_order(order: int) -> None:
    if not 1 <= order <= MOST_ORDER:
        raise InputError(f"a kernel needs 1 to {MOST_ORDER} exponents, not {order}")


def _decay(rate: float, length: float) -> Piecewise:
    # Pieces that double in length, or the fit could step over a fast decay.
    doublings = max(0, math.ceil(math.log2(max(abs(rate) * length, 1))))
    pieces = fit(
        lambda time: np.exp(-rate * time), np.append(0, length / 2.0 ** np.arange(doublings, -1, -1))
    )
    return Piecewise(pieces.breaks, pieces.powers, np.array([0.0, length]))


def _resonance(frequency: float, step: float) -> Piecewise:
    def arch(time: Floats) -> Floats:
        rise = np.minimum(time, 2 * step - time)
        return rise * np.sinc(frequency * rise / np.pi)

    return fit(arch, [0.0, step, 2 * step])


@dataclass(frozen=True)
class ESpline:
    """The convolution of P pieces exp(αt) on [0, T], unnormalised, with T = support / P.

    Each of `frequencies` (rad/s) gives α = ±jω and each of `decay_rates` (1/s) gives α = −rate.
    """

    support: float
    frequencies: tuple[float, ...] = field(default=(), kw_only=True)
    decay_rates: tuple[float, ...] = field(default=(), kw_only=True)
    derivative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        store_numbers(self, "frequencies", "decay_rates")
        require_positive(support=self.support)
        _require_order(self.order)
        if np.abs(self.exponents).max() * self.time_scale > MOST_STIFFNESS:
            raise InputError(f"a frequency or decay rate exceeds {MOST_STIFFNESS:g} / T: check the units")
        if min(self.decay_rates, default=0) * self.support < -TAIL_TIME_CONSTANTS:
            raise InputError("a negative decay rate makes the kernel grow beyond use")

    @classmethod
    def b_spline(cls, support: float, degree: int, *, derivative: bool = False) -> "ESpline":
        _require_order(degree + 1)
        return cls(support, decay_rates=(0.0,) * (degree + 1), derivative=derivative)

    @property
    def order(self) -> int:
        return 2 * len(self.frequencies) + len(self.decay_rates)

    @property
    def time_scale(self) -> float:
        return self.support / self.order

    @property
    def exponents(self) -> tuple[complex, ...]:
        pairs = (sign * 1j * frequency for frequency in self.frequencies for sign in (1, -1))
        return (*pairs, *(complex(-rate) for rate in self.decay_rates))

    def shape(self) -> Piecewise:
        pieces = [_resonance(frequency, self.time_scale) for frequency in self.frequencies]
        return reduce(convolve, pieces + [_decay(rate, self.time_scale) for rate in self.decay_rates])


@dataclass(frozen=True)
class Rational:
    """A chain of RC poles, 1 / Π(s + rate), whose tail never ends. T is the slowest time constant."""

    decay_rates: tuple[float, ...]
    derivative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        store_numbers(self, "decay_rates")
        _require_order(len(self.decay_rates))
        require_positive(decay_rates=min(self.decay_rates))
        if max(self.decay_rates) > MOST_STIFFNESS * min(self.decay_rates):
            raise InputError(f"decay_rates must lie within a factor {MOST_STIFFNESS:g} of each other")

    @property
    def time_scale(self) -> float:
        return 1 / min(self.decay_rates)

    def shape(self) -> Piecewise:
        poles = (_decay(rate, TAIL_TIME_CONSTANTS / rate) for rate in self.decay_rates)
        return reduce(lambda chain, pole: convolve(chain, pole).without_tail(), poles)


@dataclass(frozen=True)
class Sampled:
    """Values from 0 to `support` at even steps, joined by straight lines. T is half the support."""

    support: float
    samples: tuple[float, ...]
    derivative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        store_numbers(self, "samples")
        require_positive(support=self.support)
        require_samples(self.samples)

    @property
    def time_scale(self) -> float:
        return self.support / 2

    def shape(self) -> Piecewise:
        return straight_lines(np.linspace(0, self.support, len(self.samples)), np.array(self.samples))


@dataclass(frozen=True)
class Fitted:
    """A calibrated kernel: exp(−decay·t) times a B-spline series of degree 4 on clamped `knots`."""

    knots: tuple[float, ...]
    coefficients: tuple[float, ...]
    decay: float
    time_scale: float
    derivative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        store_numbers(self, "knots", "coefficients")
        require_finite(decay=self.decay)
        require_positive(time_scale=self.time_scale)
        require_samples(self.coefficients)
        if len(self.coefficients) != len(self.knots) + SPLINE_DEGREE - 1 or not all(np.diff(self.knots) > 0):
            raise InputError(f"knots must increase, with {SPLINE_DEGREE - 1} more coefficients than knots")

    def shape(self) -> Piecewise:
        return fit(self.at, self.knots, 1e-12)

    def at(self, time: Floats) -> Floats:
        """Within the knots, by de Boor's recurrence. SciPy's import would add a third to a small decode."""
        knots = np.pad(self.knots, SPLINE_DEGREE, "edge")
        piece = np.searchsorted(self.knots[1:-1], time, "right")
        values = [np.take(self.coefficients, piece + place) for place in range(SPLINE_DEGREE + 1)]
        for level in range(1, SPLINE_DEGREE + 1):
            for place in range(SPLINE_DEGREE, level - 1, -1):
                left, right = knots[piece + place], knots[piece + place + SPLINE_DEGREE + 1 - level]
                values[place] = values[place - 1] + (values[place] - values[place - 1]) * (time - left) / (
                    right - left
                )
        return np.asarray(np.exp(-self.decay * time) * values[-1])


@dataclass(frozen=True)
class Unfiltered:
    """No filter: the trigger sees the input itself. Errors are stated in `time_scale`."""

    time_scale: float
    derivative: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_positive(time_scale=self.time_scale)

    def shape(self) -> Piecewise:
        raise InputError("with no filter the signal must be pulses or bandlimited: add a channel's kernel")


@dataclass(frozen=True)
class InBand:
    """A filter that was calibrated on a waveform, and so is known only up to `bandwidth`.

    Its response is the `nominal` one's, delayed, times Σ coefficient·jᵏ·Tₖ(f / bandwidth).
    """

    nominal: ESpline | Rational | Sampled | Fitted | Unfiltered
    bandwidth: float
    delay: float
    coefficients: tuple[float, ...]
    derivative: ClassVar[bool] = False

    def __post_init__(self) -> None:
        store_numbers(self, "coefficients")
        require_positive(bandwidth=self.bandwidth)
        require_finite(delay=self.delay)
        if not any(self.coefficients):
            raise InputError("coefficients are all zero")

    @property
    def time_scale(self) -> float:
        return self.nominal.time_scale

    def shape(self) -> Piecewise:
        raise InputError("it was calibrated on a waveform, so it can't decode events: calibrate on events")


Kernel = ESpline | Rational | Sampled | Fitted | Unfiltered | InBand


def require_samples(samples: tuple[float, ...]) -> None:
    if not 2 <= len(samples) <= MOST_SAMPLES:
        raise InputError(f"samples must number 2 to {MOST_SAMPLES}, not {len(samples)}")
    if not any(samples):
        raise InputError("samples are all zero")
