"""Write spikes as a value change dump, for PulseView, sigrok-cli or GTKWave."""

import math

import numpy as np

from temloop.model.errors import InputError
from temloop.model.records import Floats, Ints, Spikes

FINEST_POWER, COARSEST_POWER = -15, 2  # the standard's timescales run from 1 fs to 100 s
USUAL_POWER = -9
STEPS_PER_TICK = 5  # enough for the tick to show in the rounded times
STEPS_PER_INTERVAL = 1e5  # for exact times
MIN_STEPS_APART = 4
PULSES_PER_INTERVAL = 10
MAX_STAMP = 2.0**62
CHUNK_CHANGES = 1 << 16

_UNITS = {0: "s", -3: "ms", -6: "us", -9: "ns", -12: "ps", -15: "fs"}


def format_vcd(spikes: Spikes, *, timescale: float | None = None) -> str:
    """Each spike becomes a pulse on the wire `upN` or `downN` of its channel N, rising at its time.

    timescale: the step that times are rounded to, a power of ten in seconds. See `choose_timescale`.
    """
    step = choose_timescale(spikes) if timescale is None else timescale
    power = round(math.log10(step)) if 0 < step < math.inf else FINEST_POWER - 1
    if not (FINEST_POWER <= power <= COARSEST_POWER and math.isclose(step, 10.0**power)):
        raise InputError(f"the timescale must be a power of ten from 1e-15 to 100 s, not {step:g}")
    if np.abs(spikes.time).max(initial=0) / step > MAX_STAMP / 4:
        raise InputError(
            f"the times are too large to count in steps of {step:g} s; give a coarser --timescale"
        )
    rise = np.rint(spikes.time / step).astype(np.int64)
    # Stamps can't be negative, and a wire must be low before it can rise.
    zero = min(int(rise.min(initial=1)) - 1, 0)
    apart = _intervals(rise, spikes.channel)
    if apart.min(initial=2) < 2:
        raise InputError(
            f"spikes are too close to tell apart in steps of {step:g} s; give a finer --timescale"
        )
    width = max(int(min(apart.min() / 2, np.median(apart) / PULSES_PER_INTERVAL)), 1) if len(apart) else 1

    names = [f"{side}{n}" for n in range(spikes.channel.max(initial=0) + 1) for side in ("up", "down")]
    codes = [_code(wire) for wire in range(len(names))]
    unit = min(power // 3 * 3, 0)
    lines = [
        "$version temloop $end",
        *(f"$comment gap {start!r} {end!r} $end" for start, end in spikes.gaps.tolist()),
        f"$timescale {10 ** (power - unit)} {_UNITS[unit]} $end",
        *([f"$timezero {zero} $end"] if zero else []),
        "$scope module spikes $end",
        *(f"$var wire 1 {code} {name} $end" for code, name in zip(codes, names, strict=True)),
        "$upscope $end",
        "$enddefinitions $end",
        "#0",
        *(f"0{code}" for code in codes),
    ]
    stamp = np.concatenate([rise, rise + width]) - zero
    wire = 2 * spikes.channel + (spikes.polarity < 0)
    words = np.array([f"{level}{code}" for level in "10" for code in codes])
    change = np.concatenate([wire, wire + len(codes)])
    order = np.argsort(stamp, kind="stable")
    stamp, change = stamp[order], change[order]
    fresh = np.diff(stamp, prepend=0) > 0
    for start in range(0, len(stamp), CHUNK_CHANGES):
        part = slice(start, start + CHUNK_CHANGES)
        rows = zip(fresh[part].tolist(), stamp[part].tolist(), words[change[part]].tolist(), strict=True)
        lines.append("\n".join(f"#{at}\n{word}" if is_fresh else word for is_fresh, at, word in rows))
    return "\n".join([*lines, f"#{stamp.max(initial=0) + width}", ""])


def choose_timescale(spikes: Spikes) -> float:
    """The coarsest step that keeps the times' meaning, because sigrok makes a sample of every step."""
    apart = _intervals(spikes.time, spikes.channel)
    apart = apart[apart > 0]
    if spikes.tick:
        power = min(math.floor(math.log10(spikes.tick / STEPS_PER_TICK)), USUAL_POWER)
        exact = (p for p in range(COARSEST_POWER, power, -1) if _is_multiple(spikes, 10.0**p))
        power = next(exact, power)
    elif len(apart):
        power = math.floor(math.log10(np.median(apart) / STEPS_PER_INTERVAL))
    else:
        power = USUAL_POWER
    if len(apart):
        power = min(power, math.floor(math.log10(apart.min() / MIN_STEPS_APART)))
    return 10.0 ** min(max(power, FINEST_POWER), COARSEST_POWER)


def _is_multiple(spikes: Spikes, step: float) -> bool:
    steps = np.append(spikes.time, spikes.tick) / step
    return step <= spikes.tick and bool(np.allclose(steps, np.rint(steps), rtol=1e-14, atol=1e-6))


def _intervals(time: Floats | Ints, channel: Ints) -> Floats:
    """The times from each spike to the next on its channel."""
    order = np.argsort(channel, kind="stable")
    return np.asarray(np.diff(time[order])[np.diff(channel[order]) == 0], float)


def _code(wire: int) -> str:
    """A wire's identifier. Letters only, which no reader can take for a keyword or a time."""
    return (_code(wire // 26 - 1) if wire >= 26 else "") + chr(ord("A") + wire % 26)
