"""Seeded faults between board and decoder. Run with `python -m benchmarks.faults [TRIALS]`.

Each trial plays an example through the emulator with one fault, or every fifth with two, and hands the
bytes to the host in random chunks. Spikes are checked against a closed form of the timer, and events
against the truth. The tests run a few hundred of the same trials.
"""

import math
import sys
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from tem_firmware.emulator import REBOOT_SECONDS, silence_seconds
from tem_firmware.faults import FAULT_KINDS
from temloop.bench.disturbance import expected_machine
from temloop.bench.engines import board_for
from temloop.bench.mcu import hardware_of, mcu_stream, transmit
from temloop.bench.stimulus import event_reach
from temloop.bench.trial import calibrate_from, record
from temloop.commands.emulate import plan_faults
from temloop.decoder import Decoder, decode
from temloop.link.receiver import Receiver
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.records import DecodedEvents, Events, Spikes
from temloop.model.signal import Signal
from temloop.scenario import load_scenario
from temloop.scenario.mcu import McuSettings

# `slow-uart` is a baud rate and a queue too small for the stream. A wrong baud rate leaves nothing to check.
KINDS = (*(kind for kind in FAULT_KINDS if kind != "wrong-baud"), "slow-uart")
# With its parts' noise and its surroundings. The others are quiet, so that any change of an event shows.
ON_A_BENCH = " on a bench"
BENCHES = (
    ("rc-espline" + ON_A_BENCH, "generic", "model"),
    ("rc-espline", "generic", "model"),
    ("rc-espline", "atmega328p", "spice"),
    ("bursts-2ch", "stm32f4", "model"),
    ("steps", "rp2040", "model"),
    ("overlap", "generic", "model"),
    ("crossing", "generic", "model"),
    ("plain-rc", "generic", "model"),
)
# Never at rest, so a silence fits only before their first spike.
RESTLESS = "overlap", "crossing", "plain-rc", "rc-espline" + ON_A_BENCH
SECOND_KINDS = "flip", "drop", "repeat", "boot-text", "unplug", "overflow"
FAILURES = "wrong spikes", "missing outside gaps", "miscounted", "wrong ok", "distant changed"

# An event is right within six of its own deviations, but never counts as right past the second limit.
DEVIATIONS = 6
TIME_LIMITS, AMPLITUDE_LIMITS = (1e-3, 1e-2), (0.005, 0.05)  # in T; as a fraction
# How many lengths of a response a gap's doubt may travel: nowhere if each response ends before the next
# begins, a little through a long tail or a reference's phase, and far where responses overlap without end.
TAILS_AND_PHASE, ENDLESS_OVERLAP = 3, 12


@dataclass(frozen=True, eq=False)
class Bench:
    truth: Events
    spikes: Spikes
    board: McuSettings
    machine: Machine
    signal: Signal
    lead: float
    reach: float
    has_pauses: bool
    doubt_travels: int

    @cached_property
    def clean(self) -> DecodedEvents:
        return decode(transmit(self.spikes, self.board, duration=0, seed=0).spikes, self.machine, self.signal)


def make_bench(example: str, profile: str = "generic", engine: str = "model") -> Bench:
    """With ngspice the machine is calibrated on other events; with the model it is the scenario's."""
    scenario = load_scenario(example.removesuffix(ON_A_BENCH)).with_values({"board": {"profile": profile}})
    if not example.endswith(ON_A_BENCH):
        scenario = scenario.with_values({"circuit.noise": False, "surroundings": {}})
    circuit = board_for(scenario, engine, seed=1)
    take = record(scenario, "test", circuit, seed=1, port=False)
    machine = replace(expected_machine(scenario), clock_error=scenario.board.clock_error_ppm * 1e-6)
    setup = machine, scenario.signal
    if circuit:
        setup = calibrate_from(scenario, record(scenario, "calibration", circuit, seed=1, port=False)).setup()
    lead = scenario.signal.pulse.width / 2 if scenario.signal.pulse else 0.0
    # A drawn board's offset would fire a thousand spikes in a silence.
    restless = example in RESTLESS or bool(circuit)
    extent = lead, event_reach(scenario), not restless
    travels = ENDLESS_OVERLAP if example == "overlap" else TAILS_AND_PHASE * restless
    return Bench(take.stimulus.events, take.simulation.spikes, scenario.board, *setup, *extent, travels)


@dataclass(frozen=True)
class Boot:
    """One run of the board's clock, which captures the input from `start` to `end`.

    From `pause` on, an injected silence has made the input `delay` seconds late.
    """

    start: float = 0.0
    end: float = math.inf
    pause: float = math.inf
    delay: float = 0.0

    def to_board(self, time: np.ndarray) -> np.ndarray:
        return time - self.start + self.delay * (time >= self.pause)

    def to_input(self, time: np.ndarray) -> np.ndarray:
        return (
            time + self.start - np.clip(time - self.pause, 0, self.delay) if self.delay else time + self.start
        )


def trial(bench: Bench, kind: str, seed: int) -> Counter[str]:
    rng, board = np.random.default_rng(seed), bench.board
    wanted = [kind, str(rng.choice(SECOND_KINDS))] if seed % 5 == 0 else [kind]
    if kind == "slow-uart":
        changes = {"baud": rng.uniform(30e3, 250e3), "queue_depth": int(rng.integers(4, 64))}
        board = board.model_copy(update=changes)
    if kind == "silence" and not bench.has_pauses:
        wanted[0] = "silence@0"
    faults = plan_faults([each for each in wanted if each != "slow-uart"], bench.spikes.time, seed)
    data = b"".join(sent.data for sent in mcu_stream([bench.spikes], board, seed=seed, faults=faults))

    counts, receiver = Counter(trials=1, faults=len(wanted)), Receiver()
    cuts = [0, *np.sort(rng.integers(len(data) + 1, size=4)), len(data)]
    batches = [batch for start, end in pairwise(cuts) for batch in receiver.feed(data[start:end])]
    try:
        batches += receiver.finish()
    except InputError:  # every header was lost, and the user is told
        return counts + Counter(refused=1)

    restart = next((at for at, batch in enumerate(batches) if batch.restarted), len(batches))
    boots = [Boot()]
    if kind == "silence":
        boots = [Boot(pause=faults[0].time, delay=silence_seconds(hardware_of(board)))]
    elif kind == "reset":
        boots = [Boot(end=faults[0].time), Boot(start=faults[0].time + REBOOT_SECONDS)]
        if receiver.ended and not receiver.statistics.restarts:  # no spike came before it
            del boots[0]
    decoder = Decoder(bench.machine, bench.signal)
    for boot, run in zip(boots, [batches[:restart], batches[restart:]], strict=False):
        if run:
            spikes, events = Spikes.join(run), DecodedEvents.join([*map(decoder.feed, run), decoder.finish()])
            counts += _check_spikes(bench, boot, spikes) + _check_events(bench, boot, spikes, events)
    statistics = receiver.statistics
    if statistics.ended and kind != "reset":
        accounted = statistics.spikes + statistics.lost_spikes + statistics.spikes_before_join
        counts["miscounted"] += accounted != len(bench.spikes) or statistics.restarts > 0
    return counts


def _check_spikes(bench: Bench, boot: Boot, received: Spikes) -> Counter[str]:
    board, sent = bench.board, bench.spikes
    alive = (boot.start <= sent.time) & (sent.time < boot.end)
    rate = board.clock * (1 + board.clock_error_ppm * 1e-6)
    ticks = np.rint((boot.to_board(sent.time[alive]) + board.synchroniser_delay) * rate)
    expected = Counter(zip(ticks / board.clock, sent.channel[alive], sent.polarity[alive], strict=True))
    got = Counter(zip(received.time, received.channel, received.polarity, strict=True))
    missing = np.array([time for time, _, _ in expected - got])
    return Counter(
        {
            "spikes": len(received),
            "wrong spikes": (got - expected).total(),
            "missing outside gaps": int((~_meets(received.gaps, missing, missing)).sum()),
        }
    )


def _check_events(bench: Bench, boot: Boot, spikes: Spikes, events: DecodedEvents) -> Counter[str]:
    truth, clean, scale = bench.truth, bench.clean, bench.machine.time_scale
    time, is_ok = boot.to_input(events.time), events.status == "ok"
    nearest = np.abs(time[:, None] - truth.time).argmin(axis=1)
    time_limit = np.clip(DEVIATIONS * events.time_std / scale, *TIME_LIMITS) * scale
    amplitude_limit = np.clip(
        DEVIATIONS * events.amplitude_std / np.abs(truth.amplitude[nearest]), *AMPLITUDE_LIMITS
    )
    is_right = (np.abs(time - truth.time[nearest]) <= time_limit) & (
        np.abs(events.amplitude / truth.amplitude[nearest] - 1) <= amplitude_limit
    )
    repeated = is_ok.sum() - len(set(nearest[is_ok]))

    # An event's charge lies between the last spike before its response and the first one after. A gap
    # touches it there, or by hiding an earlier event whose response would overlap its own.
    sent = np.r_[-math.inf, bench.spikes.time, math.inf]
    first = np.minimum(sent[np.searchsorted(sent, clean.time - bench.lead) - 1], clean.time - bench.reach)
    last = sent[np.searchsorted(sent, clean.time + bench.reach)]
    gaps = boot.to_input(spikes.gaps / (1 + bench.board.clock_error_ppm * 1e-6))
    unseen = [[-math.inf, boot.start]] * (boot.start > 0) + [[boot.end, math.inf], [boot.pause, boot.pause]]
    untouched = np.flatnonzero(~_meets(np.r_[gaps, unseen], first, last))
    # Unchanged is the same status and the same figures within the error bars. It can't be bit for bit: an
    # event inherits charge and a tail from the one before, which the gap may have blurred.
    distant = ~_meets(
        np.r_[gaps, unseen], np.minimum(first, clean.time - bench.doubt_travels * bench.reach), last
    )
    changed = np.zeros(len(clean), bool)
    for index in untouched:
        same = (np.abs(time - clean.time[index]) <= DEVIATIONS * events.time_std) & (
            np.abs(events.amplitude - clean.amplitude[index]) <= DEVIATIONS * events.amplitude_std
        )
        changed[index] = not np.isin(events.status[same], [clean.status[index], "restarted"]).any()
    return Counter(
        {
            "ok": int(is_ok.sum()),
            "flagged": int((~is_ok).sum()),
            "wrong ok": int((is_ok & ~is_right).sum() + repeated),
            "untouched": len(untouched),
            "untouched changed": int(changed.sum()),
            "distant changed": int((changed & distant).sum()),
        }
    )


def _meets(gaps: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return ((gaps[:, 0] < last[:, None]) & (first[:, None] < gaps[:, 1])).any(axis=1)


def campaign(bench: Bench, seeds: range) -> Counter[str]:
    return sum((trial(bench, KINDS[seed % len(KINDS)], seed) for seed in seeds), Counter())


def _row(index: int, share: int) -> Counter[str]:
    return campaign(make_bench(*BENCHES[index]), range(index * share, (index + 1) * share))


def main() -> None:
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    columns = "faults", "spikes", "ok", "flagged", "untouched", "untouched changed", *FAILURES

    def show(label: str, cells: Mapping[str, object]) -> None:
        print(
            f"{label:36}" + "".join(f"{cells[name]:>{max(len(name), 7) + 2}}" for name in columns), flush=True
        )

    show("", dict(zip(columns, columns, strict=True)))
    total, share = Counter(), -(-trials // len(BENCHES))
    with ProcessPoolExecutor() as pool:
        rows = pool.map(_row, range(len(BENCHES)), [share] * len(BENCHES))
        for settings, counts in zip(BENCHES, rows, strict=True):
            show(", ".join(settings), counts)
            total += counts
    show("all", total)
    show("target", {name: 0 if name in FAILURES else "" for name in columns})
    print(f"{total['trials']} trials; in {total['refused']}, the host refused a stream with no header left")
    sys.exit(any(total[name] for name in FAILURES))


if __name__ == "__main__":
    main()
