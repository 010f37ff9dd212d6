"""Decode a run's bandlimited test, compare it with what was played, and split its error by cause."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from temloop.bench.causes import SURROUNDINGS
from temloop.bench.disturbance import board_behind, noise_of_parts, rms_degrees, warming
from temloop.bench.spice import Simulation
from temloop.bench.trial import Take
from temloop.bench.waveforms import Played
from temloop.decoder import decode_waveform
from temloop.decoder.any_signal import WaveformDecoder
from temloop.decoder.waveform.block import MARGIN
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.noise import Noise
from temloop.model.records import DecodedWaveform, Floats, Spikes
from temloop.model.score import WaveformScore, rms, score
from temloop.model.signal import Signal
from temloop.model.spectra import Spectrum, mean_gain
from temloop.report.result import Budget, Cause, Errors, RunResult, WaveformResult
from temloop.scenario.loading import blaming

# The causes' shares are worked out on this many spikes.
MOST_SPIKES = 50_000
# A sample that keeps this share of its deviation with no noise rests on the learned spectrum. Each decode
# learns that a little differently, so the differences between decodes say nothing of the noises there.
STARVED = 1 / 3
# The causes that no error bar holds.
UNSTATED = "hum and offset", "temperature"


def judge_waveform(
    bench: RunResult, test: Take, fine: Simulation | None, tell: Callable[[list[str]], None]
) -> WaveformResult:
    played, (machine, signal) = test.stimulus.played, bench.calibration.setup()
    assert played
    decoder = WaveformDecoder(machine, signal)
    found = DecodedWaveform.join([decoder.feed(bench.spikes), decoder.finish()])
    tell(decoder.warnings)
    with blaming(bench.scenario.name):
        scored = compared(found, played, signal.bandwidth)
    in_file = None
    if cut := played.cut:
        time = cut.waveform.time + played.span[0]
        value, std = Spectrum(found, signal.bandwidth).at(time), np.interp(time, found.time, found.value_std)
        in_file = DecodedWaveform(played.file_time(time), value / cut.gain + cut.baseline, std / cut.gain)
    during = np.searchsorted(bench.spikes.time / (1 + machine.clock_error), played.span)
    absolute = _causes(bench, test, fine, played.span)
    if any(channel.trigger.follows_level for channel in machine.channels):
        absolute |= _creep(scored, found)
    causes = {
        name: cause._replace(errors=Errors(0.0, cause.errors.amplitude / rms(scored.truth.value)))
        for name, cause in absolute.items()
    }
    rate = float(np.diff(during)[0] / np.ptp(played.span))
    shared: dict[str, Any] = vars(bench) | {"budget": Budget(causes=causes)}
    return WaveformResult(**shared, waveform=found, score=scored, in_file=in_file, spike_rate=rate)


def waveform_score(machine: Machine, signal: Signal, test: Take) -> WaveformScore:
    assert test.stimulus.played
    return compared(
        decode_waveform(test.capture.spikes, machine, signal), test.stimulus.played, signal.bandwidth
    )


def compared(found: DecodedWaveform, played: Played, bandwidth: float) -> WaveformScore:
    """What was found between the silences."""
    inside = (found.time >= played.span[0]) & (found.time <= played.span[1])
    if inside.sum() < 2:
        raise InputError("the test fired too few spikes to decode: lower the threshold")
    return score(found[inside], played.waveform, bandwidth=bandwidth)


def _causes(
    bench: RunResult, test: Take, fine: Simulation | None, span: tuple[float, float]
) -> dict[str, Cause]:
    """With each one's rms error in the signal's unit."""
    scenario, (machine, signal) = bench.scenario, bench.calibration.setup()

    exact = [replace(channel, kernel_errors=()) for channel in machine.channels]

    def predicted(noise: Noise, tick: float) -> Floats:
        return stated(
            replace(machine, channels=tuple(exact), noise=noise, validity=scenario.machine.validity), tick
        )

    def stated(believed: Machine, tick: float) -> Floats:
        spikes = replace(bench.spikes[:MOST_SPIKES], tick=tick, until=-math.inf)
        found = WaveformDecoder(believed, signal, learns=False).feed(spikes)
        return found.value_std[(found.time > span[0]) & (found.time < span[1])]

    def cause(error: float, origin: str, remedy: str) -> Cause:
        return Cause(Errors(0.0, error), origin, remedy)

    def alone(noise: Noise, tick: float = 0.0) -> float:
        added = (predicted(noise, tick) ** 2 - noiseless**2) * ~starved
        return math.sqrt(max(float(added.mean()), 0.0))

    noiseless, whole = predicted(Noise(), 0.0), stated(machine, scenario.board.tick)
    starved = noiseless > STARVED * whole
    sparse = rms(np.where(starved, whole, noiseless))
    computed, around = "computed: the error bars for this alone", scenario.surroundings
    timer = alone(Noise(timing=scenario.board.jitter), scenario.board.tick)
    causes = {"timer": cause(timer, computed, "use a faster clock with less jitter")}
    if sparse > timer / 100:
        causes["want of spikes"] = cause(
            sparse,
            "computed: the error bars with no noise at all",
            "lower the threshold or the step, or raise the bias",
        )
    if scenario.machine.noise != Noise():
        causes["noise"] = cause(alone(scenario.machine.noise), computed, "lower the noise, or play louder")
    input_scale = scenario.circuit.input_scale or 1.0
    if scenario.is_real:
        circuit = board_behind(scenario)
        if scenario.part_noise:
            causes["part noise"] = cause(
                alone(noise_of_parts(circuit)),
                computed,
                "choose quieter parts, or raise circuit.trip_level",
            )
        input_scale = circuit.input_scale
        gain = mean_gain(scenario.machine.channels[0].kernel, signal.bandwidth)
        shift = warming(circuit, circuit.lanes[0]).offset / gain
        if shift := abs(shift) * rms_degrees(around.temperature_step, around.temperature_ramp):
            origin = "modelled: how far warming moves this board's zero"
            causes["temperature"] = cause(shift, origin, SURROUNDINGS["temperature"][1])
    offset = around.source_drift + around.source_offset * bool(scenario.circuit.encoder)
    if added := math.hypot(around.hum / math.sqrt(2), offset) / input_scale:
        causes["hum and offset"] = cause(
            added,
            "stated: they are part of the waveform that the board sees",
            "shield the input, and trim the source",
        )
    if fine and (moved := _solver_error(bench, test.simulation.spikes, fine.spikes)):
        origin = "measured: how the waveform moves when ngspice is run again more finely"
        causes["solver"] = cause(
            moved, origin, "shorten circuit.solver.max_step; a real board has no such error"
        )
    others = sum(each.errors.amplitude**2 for name, each in causes.items() if name not in UNSTATED)
    if (beyond := rms(whole) ** 2 - others) > 0:
        causes["calibration"] = cause(
            math.sqrt(beyond),
            "measured: what its fit left of the known waveform beyond these causes, and the gain's doubt",
            "play the signal smaller, or use faster parts: the circuit does something that no linear filter, "
            "cubic bend, leak or dead time describes",
        )
    return causes


def _creep(scored: WaveformScore, found: DecodedWaveform) -> dict[str, Cause]:
    """A level that is held and stepped adds up every steady error, which no spike shows."""
    time = scored.truth.time
    ramp = rms(Polynomial.fit(time, scored.errors, 1)(time))
    if (beyond := ramp**2 - rms(np.interp(time, found.time, found.value_std)) ** 2) <= 0:
        return {}
    origin = "measured: the straight line in the error, beyond the error bars"
    remedy = "high-pass the result, or choose a trigger that integrates"
    return {"creep of the level": Cause(Errors(0.0, math.sqrt(beyond)), origin, remedy)}


def _solver_error(bench: RunResult, usual: Spikes, fine: Spikes) -> float:
    (machine, signal), end = bench.calibration.setup(), fine.until

    def rebuilt(spikes: Spikes) -> DecodedWaveform:
        early = replace(spikes[spikes.time < end], until=end)
        return decode_waveform(early, replace(machine, clock_error=0.0), signal)

    first, second = rebuilt(usual), rebuilt(fine)
    sound = (first.time > MARGIN / signal.bandwidth) & (first.time < end - MARGIN / signal.bandwidth)
    if len(first) != len(second) or sound.sum() < 2:
        return 0.0
    return moved_beyond_calibration(first.value[sound], second.value[sound])


def moved_beyond_calibration(first: Floats, second: Floats) -> float:
    """The rms difference, less the offset, gain, delay and bend that a calibration of `second` would fit."""
    size = first / max(rms(first), np.finfo(float).tiny)
    fitted = np.column_stack([np.vander(size, 4), np.gradient(size)])
    return rms(second - fitted @ np.linalg.lstsq(fitted, second)[0])
