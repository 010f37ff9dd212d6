"""Find the cheapest uniform converter that does as well as the machine, on the start of the same test."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from temloop.bench.board import on_the_bench
from temloop.bench.converter import FAINTEST, Converter
from temloop.bench.disturbance import SAMPLES_PER_T, added_waveforms, board_behind, expected_machine
from temloop.bench.samples import within_recording
from temloop.bench.stimulus import Stimulus, event_reach
from temloop.bench.waveforms import Played
from temloop.decoder import Decoded
from temloop.model.encoder import input_noise
from temloop.model.kernels import Unfiltered
from temloop.model.machine import Channel, Machine, noise_kernels
from temloop.model.output import filter_output
from temloop.model.records import DecodedEvents, Events, Spikes, Waveform
from temloop.model.score import Score, score
from temloop.model.signal import DIRACS, Signal
from temloop.model.spectra import Spectrum
from temloop.report.result import Comparison, EventResult, RunResult, Tried, WaveformResult
from temloop.scenario import Scenario

# Samples in a T, or in a Nyquist interval.
RATES_FOR_EVENTS = 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 16.0
RATES_FOR_WAVEFORMS = 0.25, 0.35, 0.5, 0.7, 0.85, 1.05, 1.25, 1.6, 2.0, 4.0, 8.0
LEAST_BITS, MOST_BITS = 2, 24
# Errors within 1 dB of the machine's are as good: two draws of one noise differ by that much.
AS_WELL = 10 ** (1 / 20)
# The test is cut after so many events, or so many T or Nyquist intervals.
MOST_EVENTS, MOST_T, MOST_INTERVALS = 48, 3000, 700
# Longer silences between drawn events are shortened to about so many responses, which changes no rate.
LONGEST_GAP = 3

# How many times worse than the machine a result is, and its error for the plot; infinite if it miscounts.
Judge = Callable[[Decoded], tuple[float, float]]


class Task(NamedTuple):
    """What the converters are played, the machine's error on that, and how to judge theirs."""

    played: Events | Waveform
    duration: float
    error: float
    judge: Judge


def compare(result: RunResult, stimulus: Stimulus) -> Comparison | None:
    """None if there is nothing to compare by."""
    scenario = result.scenario
    machine, signal = (
        (expected_machine(scenario), scenario.signal)
        if scenario.states_machine
        else result.calibration.setup()
    )
    task, rates = None, np.array(RATES_FOR_EVENTS) / scenario.machine.time_scale
    if isinstance(result, WaveformResult):
        task, rates = _waveform_task(result, stimulus), 2 * signal.bandwidth * np.array(RATES_FOR_WAVEFORMS)
    elif isinstance(result, EventResult) and stimulus.events:
        task = _drawn_task(result, stimulus.events)
    # A calibration holds the response to one event, and so can't play a recording.
    elif (
        isinstance(result, EventResult) and result.in_samples and stimulus.played and scenario.states_machine
    ):
        task = _recorded_task(result, stimulus.played, result.in_samples)
    if task is None:
        return None
    played, duration, error, judge = task
    disturbed = _disturbance(scenario, machine, signal, duration, stimulus.seed)
    converter = Converter(
        machine=machine,
        signal=signal,
        played=played,
        disturbed=disturbed,
        duration=duration,
        seed=stimulus.seed,
    )
    span = stimulus.played.span if stimulus.played else (0.0, stimulus.duration)
    spike_rate, bits = _data_rate(result.spikes, span, len(machine.channels), scenario.board.tick)
    tried = _search(converter, rates.tolist(), judge)
    return Comparison(spike_rate=spike_rate, bits_a_spike=bits, error=error, tried=tuple(tried))


def _search(converter: Converter, rates: list[float], judge: Judge) -> list[Tried]:
    """At each rate, the most bits that would be cheaper than the best so far; and if those do, the fewest."""
    tried, cheapest, channels = list[Tried](), math.inf, len(converter.machine.channels)
    for rate in rates:
        failing, most = LEAST_BITS - 1, math.ceil(min(cheapest / rate, MOST_BITS + 1)) - 1
        bits, passing = most, most + 1
        samples = converter.sampled(rate) if most > failing else np.empty(0)
        while failing < bits < passing:
            worse, error = judge(converter.decoded(samples, rate, bits))
            tried.append(Tried(rate, bits, channels * rate * bits, error, does_as_well=worse <= AS_WELL))
            failing, passing = (failing, bits) if tried[-1].does_as_well else (bits, passing)
            bits = (failing + passing) // 2
        cheapest = rate * passing if passing <= most else cheapest
    return tried


def _data_rate(spikes: Spikes, span: tuple[float, float], channels: int, tick: float) -> tuple[float, float]:
    """Spikes a second, and the bits of each: its sign, its channel, and its count of ticks since the last."""
    during = spikes[(spikes.time >= span[0]) & (spikes.time <= span[1])]
    ticks = np.diff(during.time, prepend=span[0]) / tick
    bits = 1 + math.log2(channels) + float(np.log2(2 + ticks).mean()) if len(during) else 0.0
    return len(during) / (span[1] - span[0]), bits


def _waveform_task(result: WaveformResult, stimulus: Stimulus) -> Task:
    assert stimulus.played
    whole, (start, end) = stimulus.played.waveform, stimulus.played.span
    bandwidth = result.scenario.signal.bandwidth
    end = min(end, start + MOST_INTERVALS / (2 * bandwidth))
    played = whole[whole.time < end + start]

    def error(found: Decoded, truth: Waveform = played) -> float:
        assert isinstance(found, Waveform)
        inside = (found.time >= start) & (found.time <= end)
        return score(found[inside], truth, bandwidth=bandwidth).relative_error

    # The cut changes the waveform a little, so each is held to the one that it was played.
    own = error(result.waveform, whole)
    return Task(played, float(played.time[-1]), own, lambda found: ((theirs := error(found)) / own, theirs))


def _drawn_task(result: EventResult, truth: Events) -> Task | None:
    reach, truth = event_reach(result.scenario), truth[:MOST_EVENTS]
    gaps = np.diff(truth.time, prepend=0.0)
    spare = np.maximum(gaps - LONGEST_GAP * reach, 0)
    truth = Events(np.cumsum(gaps - spare + spare % reach), truth.amplitude)
    return _event_task(
        truth,
        truth.time.max(initial=0.0) + 2 * reach,
        result.score,
        lambda found: _scored(found, truth, result),
    )


def _recorded_task(result: EventResult, whole: Played, shown: DecodedEvents) -> Task | None:
    """Both are held to the events in the recording's samples."""
    reach, scale = event_reach(result.scenario), result.scenario.machine.time_scale
    start = max(float(shown.time[0]) - LONGEST_GAP * reach, 0.0)
    between = (shown.time[1:] + shown.time[:-1]) / 2
    last = np.append(between, shown.time[-1] + reach)[:MOST_EVENTS]
    end = float(last[max(int(np.searchsorted(last, start + MOST_T * scale)) - 1, 0)])
    end = min(end, float(shown.time[shown.time < end][-1]) + LONGEST_GAP * reach)
    piece = whole.waveform[(whole.waveform.time >= start) & (whole.waveform.time <= end + reach)]

    def scored(found: Events, shift: float = start) -> Score:
        assert isinstance(found, DecodedEvents)
        found = within_recording(replace(found, time=found.time + shift), result.scenario, whole)
        return _scored(found[(found.time > start) & (found.time < end)], shown[shown.time < end], result)

    played = Waveform(piece.time - start, piece.value - piece.value[0])
    return _event_task(played, float(played.time[-1]), scored(result.events, 0.0), scored)


def _event_task(
    played: Events | Waveform, duration: float, own: Score | None, scored: Callable[[Events], Score]
) -> Task | None:
    if not (own and own.time_rms > 0 and own.amplitude_rms > 0):
        return None

    def judge(found: Decoded) -> tuple[float, float]:
        assert isinstance(found, Events)
        # With many bits it finds the noise's own small events, which hide in the machine's errors.
        sizes = np.abs(found.amplitude)
        theirs = scored(found[sizes > min(own.amplitude_rms, FAINTEST) * sizes.max(initial=0.0)])
        if theirs.missed + theirs.invented > own.missed + own.invented or not len(theirs.time_errors):
            return math.inf, math.inf
        return max(theirs.time_rms / own.time_rms, theirs.amplitude_rms / own.amplitude_rms), theirs.time_rms

    return Task(played, duration, own.time_rms, judge)


def _scored(found: Events, truth: Events, result: EventResult) -> Score:
    """Of a recording's own events, only the sound ones count, and their own deviations are errors too."""
    whole = score(found, truth, result.scenario.machine.time_scale, within=result.within)
    if not isinstance(truth, DecodedEvents):
        return whole
    sound = truth.status[whole.true_index] == "ok"
    shown = truth[whole.true_index[sound]]
    return replace(
        whole,
        time_errors=np.hypot(whole.time_errors[sound], shown.time_std / result.scenario.machine.time_scale),
        amplitude_errors=np.hypot(whole.amplitude_errors[sound], shown.amplitude_std / shown.amplitude),
    )


def _disturbance(
    scenario: Scenario, machine: Machine, signal: Signal, duration: float, seed: int
) -> list[Waveform]:
    """At each filter's output. A converter of a waveform has a perfect filter at the band's edge."""
    time = np.linspace(0, duration, math.ceil(SAMPLES_PER_T * duration / machine.time_scale) + 2)
    added = [Waveform(time, 0 * time)] * len(machine.channels)
    if scenario.is_real:
        added = added_waveforms(on_the_bench(board_behind(scenario), scenario, "test"), duration, seed)
    stated = replace(machine, noise=scenario.added_noise)
    if len(noise := input_noise(stated, 0.0, duration, np.random.default_rng(seed))):
        for index, (channel, kernel) in enumerate(zip(machine.channels, noise_kernels(machine), strict=True)):
            own = added[index]
            time = noise.time if isinstance(channel.kernel, Unfiltered) else own.time
            filtered = filter_output(Machine((Channel(kernel, channel.trigger),)), DIRACS, noise, time)
            added[index] = Waveform(time, filtered.value + np.interp(time, own.time, own.value))
    if signal.bandwidth:
        added = [Waveform(each.time, Spectrum(each, signal.bandwidth).at(each.time)) for each in added]
    return added
