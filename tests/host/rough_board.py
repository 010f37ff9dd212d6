"""A board with the flaws of a bench, simulated in small time steps with none of temloop's code.

It is a chain of RC poles and an integrate-and-fire trigger, in volts. Events peak near 2 V and fire about
25 spikes. By default it has 0.1 mV of noise at the filter's output, and 0.2 mV on a 1 V trip level.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numba
import numpy as np

from temloop import Events, Spikes, calibrate

STEPS_PER_T = 250
# In T, after the last event.
RUN_ON = 8


@dataclass(frozen=True, kw_only=True)
class Board:
    """A pair is a value at the start of a capture and at its end."""

    time_scale: float = 1e-3
    poles: tuple = (1.3, 2.2, 5.0)  # in 1/T
    offset: tuple = (5e-3, 5e-3)
    stretch: tuple = (0.0, 0.0)  # of the time constants
    hum: tuple = (0.0, 0.0)  # with a third harmonic of 30 %
    mains: float = 50.02
    noise: float = 1e-4  # of bandwidth 2/T
    flicker: float = 0.0
    trip_noise: float = 2e-4
    distortion: float = 0.0  # the cubic term at 2 V
    doubled: float = 0.0
    missed: float = 0.0
    ticks_per_t: float = 16_000


@numba.njit(cache=True, fastmath=True)
def _fire(times, sizes, poles, weights, settings, seed, fired):
    """In units of T. Each pole's state decays exactly, and the integrator takes trapezoid steps.

    Expressions of whole arrays would take twice as long to compile as these loops.
    """
    offset, offset_end, stretch, stretch_end, hum, hum_end, turn, noise, flicker, trip_noise, cubic = settings
    np.random.seed(seed)  # noqa: NPY002
    step, end, leak, dead, gain = 1 / STEPS_PER_T, times[-1] + RUN_ON, 0.01, 2.5e-3, 16.0
    states, wanders, decays = np.zeros(len(poles)), np.zeros(4), np.zeros(len(poles))
    count = event = 0
    charge = last = held = fast = slow = fast_step = 0.0
    error, phasor, spin = 0.0, np.exp(1j * seed), np.exp(1j * turn * step)
    for index in range(1, int(end / step)):
        now = index * step
        share = now / end
        scale = 1 + stretch + (stretch_end - stretch) * share
        if index % 25 == 1:
            for pole in range(len(poles)):
                decays[pole] = np.exp(-poles[pole] * step / scale)
            # The noise is drawn ten times a T, and joined by straight lines. Flicker is four slower kinds.
            fast_step = (-0.2 * fast + 0.6 * noise * np.random.standard_normal()) / 25  # noqa: NPY002
            for kind in range(4):
                rate = 0.02 * 0.1**kind
                kick = np.sqrt(2 * rate) * flicker / 2 * np.random.standard_normal()  # noqa: NPY002
                wanders[kind] += kick - rate * wanders[kind]
            slow = wanders[0] + wanders[1] + wanders[2] + wanders[3]
        fast, phasor, output = fast + fast_step, phasor * spin, 0.0
        for pole in range(len(poles)):
            states[pole] *= decays[pole]
        while event < len(times) and times[event] < now:
            for pole in range(len(poles)):
                states[pole] += sizes[event] * np.exp(-poles[pole] * (now - times[event]) / scale)
            event += 1
        for pole in range(len(poles)):
            output += weights[pole] * states[pole] / scale
        output += cubic * output**3 / 4 + offset + (offset_end - offset) * share + fast + slow
        output += (hum + (hum_end - hum) * share) * (phasor.real + 0.3 * (phasor * phasor * phasor).imag)
        begun = min(max(held - (now - step), 0.0), step)
        first = last + (output - last) * begun / step
        after = charge + (gain * (first + output) / 2 - leak * charge) * (step - begun)
        level = 1.006 + error if after > 0 else -0.994 - error
        if abs(after) >= abs(level):
            speed, bend = gain * first - leak * charge, gain * (output - last) / step
            lasted = (step - begun) * (level - charge) / (after - charge)
            for _ in range(2):
                lasted -= (charge + (speed + bend * lasted / 2) * lasted - level) / (speed + bend * lasted)
            fired[count, 0], fired[count, 1] = now - step + begun + lasted, np.sign(level)
            held, count = fired[count, 0] + dead, count + 1
            error, rest = trip_noise * np.random.standard_normal(), max(now - held, 0.0)  # noqa: NPY002
            after = gain * (output - (output - last) * rest / step / 2) * rest
        charge, last = after, output
    return count


def spikes_of(board, events, seed):
    poles, scale = np.array(board.poles), board.time_scale
    apart = poles - poles[:, None] + np.eye(len(poles))
    weights = 0.55 * poles.prod() / apart.prod(axis=1)
    settings = (*board.offset, *board.stretch, *board.hum, 2 * np.pi * board.mains * scale)
    settings += (board.noise, board.flicker, board.trip_noise, board.distortion)
    fired = np.empty((int(np.abs(events.amplitude).sum() * 40 + events.time[-1] / scale + RUN_ON), 2))
    count = _fire(events.time / scale, events.amplitude, poles, weights, np.array(settings), seed, fired)
    time, polarity = fired[:count].T
    random = np.random.default_rng(seed)
    kept = random.random(len(time)) >= board.missed
    twice = kept & (random.random(len(time)) < board.doubled)
    time = np.append(time[kept], time[twice] + random.uniform(2e-4, 1e-3, twice.sum()))
    order = np.argsort(time)
    polarity, tick = np.append(polarity[kept], polarity[twice])[order], scale / board.ticks_per_t
    return Spikes(np.round(time[order] * board.ticks_per_t) * tick, 0 * polarity, polarity, tick=tick)


def events_for(board, count, seed, *, mean_spacing=None, sizes=(2, 4.5)):
    """6 to 9 T apart, or with Poisson arrivals at a mean spacing in T."""
    random = np.random.default_rng([seed, 1])
    gaps = random.exponential(mean_spacing, count) if mean_spacing else random.uniform(6, 9, count)
    amplitude = random.uniform(*sizes, count) * random.choice([-1, 1], count)
    return Events(board.time_scale * (4 + np.cumsum(gaps)), amplitude)


def calibrated(board, seed):
    """On other events, before anything has drifted."""
    return _calibrated(
        replace(board, offset=Board().offset, stretch=(0.0, 0.0), hum=(board.hum[0],) * 2), seed
    )


@lru_cache(maxsize=16)
def _calibrated(board, seed):
    known = events_for(board, 48, seed + 1000, sizes=(1.9, 4.8))
    return calibrate(spikes_of(board, known, seed + 1000), known)


@dataclass(frozen=True)
class Marks:
    """*Close* is within 0.01 T and 1 %, and *wrong* is `ok` but over six deviations off.

    An event whose nearest true one has a neighbour within 0.05 T counts only in `wrong_in_pairs`.
    """

    time: float  # the median errors, in T and as a fraction
    amplitude: float
    close: float
    ok: int
    wrong: int
    wrong_in_pairs: int
    covered: tuple  # by the 95 % intervals of time and of amplitude


def _nearest(times, others):
    right = np.clip(np.searchsorted(others, times), 1, len(others) - 1)
    return right - (times - others[right - 1] < others[right] - times)


def marks(board, found, truth):
    mine, theirs = _nearest(truth.time, found.time), _nearest(found.time, truth.time)
    late = np.abs(found.time[mine] - truth.time) / board.time_scale
    larger = np.abs(found.amplitude[mine] / truth.amplitude - 1)
    spacing = np.diff(truth.time, prepend=-np.inf, append=np.inf)
    alone = (np.minimum(spacing[1:], spacing[:-1]) > 0.05 * board.time_scale)[theirs]
    errors = found.time - truth.time[theirs], found.amplitude - truth.amplitude[theirs]
    deviations, ok = np.abs(errors) / [found.time_std, found.amplitude_std], found.status == "ok"
    wrong = ok & (deviations > 6).any(axis=0)
    return Marks(
        float(np.median(late)),
        float(np.median(larger)),
        float(np.mean((late < 0.01) & (larger < 0.01))),
        int(ok.sum()),
        int((wrong & alone).sum()),
        int((wrong & ~alone).sum()),
        tuple((deviations[:, ok & alone] < 1.96).mean(axis=1).tolist()),
    )
