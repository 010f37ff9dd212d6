"""What triggers share that fire when a running value leaves a corridor: a charge, or a change of level."""

import math
from dataclasses import dataclass

import numpy as np

from temloop.model.compiled import compiled
from temloop.model.errors import InputError
from temloop.model.lookup import charging_time, look_up
from temloop.model.piecewise import Piecewise
from temloop.model.records import Floats, Ints
from temloop.model.triggers.base import MOST_DISTORTION, Errors, Terms
from temloop.model.triggers.roots import ROUNDING, Sources, safe_step, summed

# Events suit a trigger that is silent without them if the least fires this many spikes. Others are scaled.
FAIR_SPIKES, USUAL_SPIKES = (3.0, 1000.0), 20.0
# They suit one with a bias if the largest burst reaches this share of it.
FAIR_SHARE, USUAL_SHARE = (0.1, 0.9), 0.5


@dataclass(frozen=True, kw_only=True)
class Corridor:
    """The value gains `drive` a second beside its input, and is reset for `dead_time` at each spike.

    It is then `residue` away from 0, on the side that tripped.
    """

    upper: float
    lower: float
    drive: float
    dead_time: float = 0.0
    leak: float = 0.0
    residue: float = 0.0

    def check_residue(self) -> None:
        if not abs(self.residue) < min(self.upper, self.lower):
            raise InputError(f"residue must be smaller than the levels that fire, not {self.residue:g}")

    def fire(
        self, sources: Sources, span: Floats, errors: Errors, fired: Floats, *, from_zero: bool = False
    ) -> int:
        """`from_zero`: the first spike counts from an input of 0, and not from the input at the start."""
        levels = (
            self.upper + errors.level,
            self.lower + errors.level,
            self.drive + errors.wander,
            errors.output,
        )
        flaws = self.dead_time, self.leak, *errors.distortion, True, self.residue, from_zero
        return gather(sources, span, levels, flaws, fired)

    def hear(self, time: Floats, polarity: Ints, jitter: Floats) -> None:
        """Its equations need no spike but their own two."""

    def is_ready(self, last: bool) -> bool:
        return True

    def terms(self, previous: Floats, time: Floats, polarity: Ints, last: Ints | int = 0) -> Terms:
        start = np.minimum(previous + self.dead_time, time)
        level, charging = np.where(polarity > 0, self.upper, self.lower), exposure(self.leak, time - start)
        carry = np.exp(-self.leak * (time - start))
        return Terms(
            since=previous,
            start=start,
            value=polarity * level - self.drive * charging - carry * self.residue * last,
            level=level,
            exposure=charging,
            end_slope=self.drive - self.leak * polarity * level,
            start_slope=self.drive,
            carry=carry,
            bias=polarity / level,  # a high trip level also lengthens its row
            follows=True,
        )

    def trace(self, time: Floats, gains: Floats, fired: Floats) -> Floats:
        """The value at each time, from what the input adds between them. `time` holds those of the spikes.

        What noise and drift add is spread over each ramp, so that it ends at the level that fired.
        """
        last_spike = np.append(-np.inf, fired)[np.searchsorted(fired, time)]
        held = (time - last_spike <= self.dead_time) | np.append(True, last_spike[1:] > last_spike[:-1])
        steps, value = np.diff(time), np.zeros(len(time))
        for index, (gain, kept) in enumerate(
            zip(gains + self.drive * steps, np.exp(-self.leak * steps), strict=True), 1
        ):
            value[index] = 0.0 if held[index] else kept * value[index - 1] + gain
        reached, ramp = value[np.searchsorted(time, fired)], np.searchsorted(fired, time)
        short = np.append(np.where(reached > 0, self.upper, -self.lower) - reached, 0.0)
        ends = np.concatenate([time[:1], fired, [np.inf]])
        return np.asarray(value + short[ramp] * (time - ends[ramp]) / np.diff(ends)[ramp] * ~held)


def exposure(leak: float, duration: Floats) -> Floats:
    return -np.expm1(-leak * duration) / leak if leak else duration


def areas(time: Floats, output: Floats) -> Floats:
    return np.diff(time) * (output[1:] + output[:-1]) / 2


def gain_for_spikes(spikes: float) -> float:
    return 1.0 if FAIR_SPIKES[0] <= spikes <= FAIR_SPIKES[1] else USUAL_SPIKES / spikes


def gain_for_bias(bias: float, shapes: list[Piecewise], largest: float) -> float:
    share = largest * max(shape.peak for shape in shapes) / bias
    return 1.0 if FAIR_SHARE[0] <= share <= FAIR_SHARE[1] else USUAL_SHARE / share


def gather(
    sources: Sources, span: Floats, levels: tuple[Floats, ...], flaws: tuple[float, ...], fired: Floats
) -> int:
    """levels: the upper one, the lower one, the drive and the output noise, for each spike or for all.

    flaws: the dead time, the leak, two of distortion, whether a spike resets the value, what that leaves or
    else what it adds, and whether the value starts as the input. A side with no level has an infinite one.
    """
    table = np.broadcast_to(np.column_stack(np.broadcast_arrays(*levels)), (len(fired), len(levels)))
    return _gather(sources, span, table, np.array(flaws, float), fired)


@compiled
def _gather(sources: Sources, span: Floats, levels: Floats, flaws: Floats, fired: Floats) -> int:
    """`levels` is (upper, lower, offset, output noise) for each spike."""
    dead_time, leak, square, cube, resets, kick, from_zero = flaws
    time, count, retired = span[0], 0, 0
    rest = 0.0  # the charge that no live source accounts for
    resetting, began = not from_zero, time
    while time < span[1] and count < len(fired):
        while retired < len(sources.time) and time - sources.time[retired] > sources.last_lag:
            part, _ = look_up(sources.table, sources.entry[retired], time - sources.time[retired])
            rest += sources.amplitude[retired] * part
            retired += 1
        value, slope, curvature, horizon = summed(sources, retired, time)
        if resetting:
            left = kick * fired[count - 1, 1] if count else 0.0
            rest, resetting, began = (left - value if resets or not count else rest + kick), False, time
        noise = levels[count, 3] * math.sqrt(time - began)
        upper, lower, offset = levels[count, 0] - noise, levels[count, 1] + noise, levels[count, 2]
        drift = offset - leak * rest
        curvature += leak * abs(drift)
        up = safe_step(upper - value - rest, slope + drift, curvature)
        down = safe_step(lower + value + rest, -slope - drift, curvature)
        least = ROUNDING * (abs(time) + sources.last_lag)
        if min(up, down) <= least:
            time += min(up, down)
            rest += noise + drift * min(up, down)
            if (square or cube) and time > began:
                output = (upper if up < down else -lower) * (2 - resets) / (time - began) - offset
                most = MOST_DISTORTION * (time - began)
                time -= min(
                    max((time - began) * output**2 * (square + cube * output) / (slope + drift), -most), most
                )
            fired[count, 0], fired[count, 1] = time, 1.0 if up < down else -1.0
            count += 1
            time += dead_time
            resetting = True
            continue
        later = min(time + min(up, down), max(horizon, time) + least, span[1])
        rest += drift * charging_time(leak, later - time)
        time = later
    return count
