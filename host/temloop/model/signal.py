"""Signal classes. Pulses and steps are Diracs seen through another kernel."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, get_args

import numpy as np

from temloop.model.checks import require_not_negative, require_positive, store_numbers
from temloop.model.errors import InputError
from temloop.model.kernels import Kernel, Unfiltered, require_samples
from temloop.model.piecewise import Piecewise, convolve, fit, straight_lines
from temloop.model.records import Events, Floats, Waveform

PulseShape = Literal["cos2", "rectangular", "gaussian", "sampled"]
Signs = Literal["both", "positive", "negative"]
SignalKind = Literal["diracs", "steps", "pulses", "bandlimited"]

MOST_BURST_SIZE, MOST_SHAPES = 8, 8
# With more, no event would stand six deviations clear of its own doubt.
MOST_VARIATION = 0.25
# A Gaussian is below rounding error this many half-height widths from its centre.
GAUSSIAN_WIDTHS = 3.7


@dataclass(frozen=True)
class Pulse:
    """A pulse of peak 1, whose time is its middle's, or `origin` seconds after its start.

    `width` is the whole duration, but a Gaussian's full width at half height. `samples` span the width
    at even steps, joined by straight lines, and are scaled so that the largest in magnitude is 1.
    """

    shape: PulseShape
    width: float
    samples: tuple[float, ...] = field(default=(), kw_only=True)
    origin: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        store_numbers(self, "samples")
        require_positive(width=self.width)
        if self.shape not in get_args(PulseShape):
            raise InputError(f"shape must be one of {', '.join(get_args(PulseShape))}, not {self.shape!r}")
        if self.shape == "sampled":
            require_samples(self.samples)
        elif self.samples or self.origin is not None:
            raise InputError('samples and origin go with shape = "sampled" only')
        if not 0 <= (self.origin or 0) <= self.width:
            raise InputError(f"origin must lie within the width, {self.width:g} s, not at {self.origin:g}")

    def outline(self) -> Piecewise:
        ends = np.array([-self.width, self.width]) / 2
        if self.shape == "cos2":
            return fit(lambda time: np.cos(np.pi * time / self.width) ** 2, ends)
        if self.shape == "gaussian":
            return fit(lambda time: 0.5 ** ((2 * time / self.width) ** 2), 2 * GAUSSIAN_WIDTHS * ends)
        if self.origin is not None:
            ends = np.array([0, self.width]) - self.origin
        values = np.array(self.samples or (1.0, 1.0))
        return straight_lines(np.linspace(ends[0], ends[1], len(values)), values / max(values, key=abs))

    def moments(self) -> tuple[float, float]:
        """The mean and the variance of its time. Both are 0 if its lobes mostly cancel."""
        outline = self.outline()
        time = np.linspace(outline.start, outline.end, 2001)[1::2]
        value = outline(time)
        if 2 * abs(value.sum()) < np.abs(value).sum():
            return 0.0, 0.0
        mean = float(np.average(time, weights=value))
        return mean, float(np.average((time - mean) ** 2, weights=value))


@dataclass(frozen=True)
class Signal:
    """What may be assumed: the events' shape and signs, and at most `burst_size` within `burst_span`.

    least_spacing: events never come closer, so several that seem to are one of another shape.
    least_amplitude: nor are they smaller, so one that seems to be is background.
    bandwidth: a bandlimited signal is any waveform with nothing above this many hertz.
    variation: the share by which a typical event differs from its shape. Such a signal also has a
        `usual_amplitude` to measure unexplained activity by, and perhaps `other_pulses` beside `pulse`.
    background: the least deviation that what lies between such events gives an amplitude. Spikes show more.
    known_pulse: a plain pulse that such a signal's calibration plays in place of its own. With Diracs, it is
        the pulse that a calibrated kernel holds.
    """

    kind: SignalKind = "diracs"
    pulse: Pulse | None = field(default=None, kw_only=True)
    burst_size: int = field(default=1, kw_only=True)
    burst_span: float = field(default=0.0, kw_only=True)
    signs: Signs = field(default="both", kw_only=True)
    least_spacing: float = field(default=0.0, kw_only=True)
    least_amplitude: float = field(default=0.0, kw_only=True)
    bandwidth: float = field(default=0.0, kw_only=True)
    variation: float = field(default=0.0, kw_only=True)
    usual_amplitude: float = field(default=0.0, kw_only=True)
    background: float = field(default=0.0, kw_only=True)
    other_pulses: tuple[Pulse, ...] = field(default=(), kw_only=True)
    known_pulse: Pulse | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "other_pulses", tuple(self.other_pulses))
        require_not_negative(
            burst_span=self.burst_span,
            least_spacing=self.least_spacing,
            least_amplitude=self.least_amplitude,
            bandwidth=self.bandwidth,
            variation=self.variation,
            usual_amplitude=self.usual_amplitude,
            background=self.background,
        )
        if self.kind not in get_args(SignalKind):
            raise InputError(f"kind must be one of {', '.join(get_args(SignalKind))}, not {self.kind!r}")
        if self.signs not in get_args(Signs):
            raise InputError(f"signs must be one of {', '.join(get_args(Signs))}, not {self.signs!r}")
        if (self.kind == "pulses") != (self.pulse is not None):
            raise InputError('kind = "pulses" needs a pulse, and the other kinds take none')
        if (self.kind == "bandlimited") != bool(self.bandwidth):
            raise InputError('kind = "bandlimited" needs a bandwidth, and the other kinds take none')
        if self.bandwidth and (
            self.burst_span or self.sign or self.least_spacing or self.least_amplitude or self.variation
        ):
            raise InputError("a bandlimited signal has no events, so it takes none of their keys")
        if not 1 <= self.burst_size <= MOST_BURST_SIZE:
            raise InputError(f"burst_size must be 1 to {MOST_BURST_SIZE}, not {self.burst_size}")
        if self.burst_size > 1 and not self.burst_span:
            raise InputError("a burst_size above 1 needs a burst_span")
        if bool(self.variation) != bool(self.usual_amplitude):
            raise InputError("variation and usual_amplitude go together")
        stands_in = self.known_pulse and self.kind != "diracs"
        if (self.background or self.other_pulses or stands_in) and not self.variation:
            raise InputError("background, other_pulses and known_pulse need a variation")
        if self.variation > MOST_VARIATION or len(self.pulses) > MOST_SHAPES:
            raise InputError(
                f"variation is at most {MOST_VARIATION}, and there are at most {MOST_SHAPES} shapes"
            )

    @property
    def pulses(self) -> tuple[Pulse, ...]:
        """Every shape, with the usual one first."""
        return tuple(filter(None, (self.pulse, *self.other_pulses)))

    @property
    def as_known(self) -> "Signal":
        """The class of a calibration's events, which are exact."""
        if not self.variation:
            return self
        return Signal(self.kind, pulse=self.pulse and (self.known_pulse or self.pulse), signs=self.signs)

    @property
    def sign(self) -> int:
        """Of every event, or 0 if they may have either."""
        return {"both": 0, "positive": 1, "negative": -1}[self.signs]

    @property
    def area(self) -> float:
        """The size of the Dirac that a unit event matches: a pulse's area, or 1."""
        return abs(self.pulse.outline().integral()[1]) if self.pulse else 1.0


DIRACS = Signal()


@lru_cache(maxsize=64)
def response(kernel: Kernel, signal: Signal = DIRACS) -> Piecewise:
    """The filter's output for one event of amplitude 1 at time 0."""
    if signal.bandwidth:
        raise InputError("a bandlimited signal has no events")
    if isinstance(kernel, Unfiltered) and signal.pulse:
        return signal.pulse.outline()
    shape = kernel.shape()
    if signal.kind == "steps":
        if not kernel.derivative:
            raise InputError("steps need a kernel with derivative = true, or a step would fire for ever")
        return shape
    if signal.pulse:
        shape = convolve(shape, signal.pulse.outline())
    if not kernel.derivative:
        return shape
    if len(shape.jumps()):
        raise InputError("the kernel jumps, so its derivative is not finite: raise its order")
    return shape.derivative()


def render(events: Events, signal: Signal, *, duration: float, edge: float) -> Waveform:
    """The input as a generator would play it, from time 0 to `duration`.

    No generator is infinitely fast: a jump takes `edge` seconds, and a Dirac becomes a triangle of
    the same area whose base is twice `edge`.
    """
    lag, level = _playable(signal, edge)
    time = np.unique(np.concatenate([[0.0, duration], np.add.outer(events.time, lag).ravel()]))
    value, held = np.zeros(len(time)), np.zeros(len(time) + 1)
    firsts, lasts = (np.searchsorted(time, events.time + lag[index]) for index in (0, -1))
    for centre, amplitude, first, last in zip(events.time, events.amplitude, firsts, lasts, strict=True):
        value[first + 1 : last] += amplitude * np.interp(time[first + 1 : last] - centre, lag, level)
        held[last] += amplitude * level[-1]
    return Waveform(time, value + np.cumsum(held[:-1]))


def _playable(signal: Signal, edge: float) -> tuple[Floats, Floats]:
    if signal.kind == "steps":
        return np.array([-edge, edge]) / 2, np.array([0.0, 1.0])
    if signal.pulse is None:
        return np.array([-edge, 0, edge]), np.array([0, 1 / edge, 0])
    outline = signal.pulse.outline()
    corners = {"cos2": 17, "gaussian": 49}.get(signal.pulse.shape, len(outline.breaks))
    lag = np.linspace(outline.start, outline.end, corners)
    level = outline.on_piece(outline.piece_at(lag), lag)
    # An end that jumps becomes a ramp centred on the jump, which keeps the area.
    ramp = min(edge, (lag[1] - lag[0]) / 2) / 2
    for end, outward in ((0, -1), (-1, 1)):
        if not math.isclose(level[end], 0, abs_tol=1e-9):
            place = len(lag) if end else 0
            outside = lag[end] + outward * ramp
            lag[end] -= outward * ramp
            lag, level = np.insert(lag, place, outside), np.insert(level, place, 0)
        level[end] = 0
    return lag, level
