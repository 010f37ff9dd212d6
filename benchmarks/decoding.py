"""The decoder's speed on one core. Run with `python -m benchmarks.decoding`."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import interpolate, optimize

from benchmarks.timing import Targets, timed
from temloop import Events, Signal, Spikes, decode, encode, load_scenario
from temloop.model.signal import response
from tests.host.machines import CASES, paper_machine, stamped, stream
from tests.host.rough_board import Board, calibrated, events_for, marks, spikes_of

# What docs/speed.md promises, in spikes a second. The last is all that an Arduino Uno can send.
IDEAL, QUIET, NOISY, FULL_RATE = 590_000, 375_000, 200_000, 16_000
BASELINE_EVENTS = 300
# Both the baseline and the decoder must put this share of the events within 0.01 T and 1 %.
LEAST_RIGHT = 0.95
# The share of events that may be `ok` but wrong where they arrive at random, and so can pile up without
# limit.
MOST_WRONG_IN_PILE_UP = 2.5e-3
DRIFTING = Board(hum=(4e-3, 4e-3), offset=(6e-3, 9e-3), stretch=(0, 2e-3))
ROUGH = replace(DRIFTING, flicker=2e-4, distortion=1e-3, doubled=2e-3, missed=2e-3)


def least_squares(machine, spikes, truth):
    """One scipy fit an event, with an analytic Jacobian. It is told the event's spikes and judges nothing."""
    channel, scale = machine.channels[0], machine.time_scale
    shape, trigger = response(channel.kernel), channel.trigger
    lag = np.linspace(shape.start, shape.end, 20_001)
    kernel = interpolate.CubicSpline(lag, shape(lag) / trigger.threshold)
    integral, bounds = (
        kernel.antiderivative(),
        np.searchsorted(spikes.time, truth.time[: BASELINE_EVENTS + 1]),
    )

    def fit(first, stop):
        own = first + np.flatnonzero(spikes.time[first:stop] < spikes.time[first] + 1.5 * scale)
        edges = np.array([spikes.time[own[:-1]] + trigger.dead_time, spikes.time[own[1:]]])
        level = np.where(spikes.polarity[own[1:]] > 0, trigger.threshold, -trigger.lower)
        value = (level - trigger.offset * (edges[1] - edges[0])) / trigger.threshold

        def across(function, guess):
            early, late = function(np.clip(edges - edges[0, 0] - guess[0] * scale, lag[0], lag[-1]))
            return late - early

        found = optimize.least_squares(
            lambda guess: guess[1] * across(integral, guess) - value,
            [-0.2, np.sign(value[0]) * np.abs(truth.amplitude).mean()],
            lambda guess: np.column_stack(
                [-guess[1] * scale * across(kernel, guess), across(integral, guess)]
            ),
            method="lm",
        ).x
        return edges[0, 0] + found[0] * scale, found[1]

    found, seconds = timed(lambda: [fit(*each) for each in pairwise(bounds)])
    return Events(*np.transpose(found)), (bounds[-1] - bounds[0]) / seconds


def share_right(found, truth, scale):
    nearest = np.searchsorted((found.time[1:] + found.time[:-1]) / 2, truth.time)
    late, larger = found.time[nearest] - truth.time, found.amplitude[nearest] / truth.amplitude - 1
    return np.mean((np.abs(late) < 0.01 * scale) & (np.abs(larger) < 0.01))


def modelled(machine, truth, signal=None):
    signal = signal or Signal()
    return encode(machine, signal, truth), machine, signal, truth


def on_a_board(board, **options):
    truth = events_for(board, 3000, seed=0, **options)
    return spikes_of(board, truth, 0), *calibrated(board, seed=0).setup(), truth


def junk(machine):
    random, count = np.random.default_rng(0), 60_000
    time = np.cumsum(random.exponential(0.2 * machine.time_scale, count))
    return Spikes(time, np.zeros(count, int), random.choice([-1, 1], count)), machine, Signal(), None


def separate_events():
    yield "the paper's machine", IDEAL, modelled(paper_machine(0.11), stream(20_000, (2.1, 4)))
    quiet = calibrated(Board(noise=0.0, trip_noise=0.0), seed=0).machine
    spikes, *others = modelled(quiet, events_for(Board(), 10_000, seed=0))
    yield "a quiet calibrated board", QUIET, (stamped(spikes, 62.5e-9), *others)
    yield "a calibrated board with noise, drift and hum", NOISY, on_a_board(DRIFTING)


def harder_inputs():
    """Each with the least share of its events that must be right and `ok`."""
    yield "every flaw at once", 0.99, on_a_board(ROUGH)
    yield "Poisson arrivals, mean 4 T", 0.8, on_a_board(Board(), mean_spacing=4)
    yield "Poisson arrivals, mean 6 T, and every flaw", 0.85, on_a_board(ROUGH, mean_spacing=6)
    yield "overlap without end", 1, modelled(paper_machine(0.01), stream(500, (0.6, 1.8)))
    pairs, apart = load_scenario(CASES / "fire-bursts-2ch" / "scenario.toml"), stream(1000, (2.5, 4))
    bursts = Events(np.add.outer(apart.time, [0, 0.15]).ravel(), np.repeat(apart.amplitude, 2))
    yield "pairs on two channels", 1, modelled(pairs.machine, bursts, pairs.signal)
    yield "input noise", 0.99, modelled(paper_machine(0.11, input=0.01), stream(3000, (2.5, 4)))
    yield "random spikes, the paper's machine", 0, junk(paper_machine(0.1))
    yield "random spikes, a calibrated board", 0, junk(calibrated(Board(), seed=0).machine)


def count_wrong(found, truth, scale):
    """`ok` events that are over six deviations off. In random spikes, all are."""
    if truth is None:
        return int(np.sum(found.status == "ok"))
    # Exact spikes leave only rounding, which has no deviation to speak of.
    floored = replace(found, time_std=found.time_std + 1e-9 * scale, amplitude_std=found.amplitude_std + 1e-9)
    result = marks(Board(time_scale=scale), floored, truth)
    return result.wrong + result.wrong_in_pairs


def main():
    targets = Targets()
    for label, target, (spikes, machine, signal, truth) in separate_events():
        found, seconds = timed(partial(decode, spikes, machine, signal), repeats=9)
        rate, (theirs, baseline) = len(spikes) / seconds, least_squares(machine, spikes, truth)
        first = Events(truth.time[:BASELINE_EVENTS], truth.amplitude[:BASELINE_EVENTS])
        right = share_right(found, truth, machine.time_scale), share_right(theirs, first, machine.time_scale)
        targets.show(
            f"{label}: {rate:,.0f} spikes/s (target: {target:,}), {right[0]:.1%} right; "
            f"least_squares: {baseline:,.0f} spikes/s, {right[1]:.1%} right",
            rate >= target and min(right) >= LEAST_RIGHT,
        )
    for label, least_ok, (spikes, machine, signal, truth) in harder_inputs():
        found, seconds = timed(partial(decode, spikes, machine, signal))
        events, wrong = 0 if truth is None else len(truth), count_wrong(found, truth, machine.time_scale)
        right, most_wrong = (
            np.sum(found.status == "ok") - wrong,
            MOST_WRONG_IN_PILE_UP * events * ("Poisson" in label),
        )
        targets.show(
            f"{label}: {len(spikes) / seconds:,.0f} spikes/s (target: {FULL_RATE:,}); "
            f"{right} of {events} right and ok (target: {least_ok:.0%}), "
            f"{wrong} wrong but ok (target: {int(most_wrong)})",
            len(spikes) / seconds >= FULL_RATE and right >= least_ok * events and wrong <= most_wrong,
        )
    targets.exit()


if __name__ == "__main__":
    main()
