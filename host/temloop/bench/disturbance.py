"""What a board's own noise and its surroundings do, in the terms of the model.

ngspice meets them in the circuit itself. The model engine gets each as a waveform at the filter's output,
worked out from the same circuit.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tem_circuits.circuit import Lane
from tem_circuits.linear import System, analyse
from tem_circuits.noise import densities, drawn_noise, trip_noise
from tem_circuits.sources import phases
from tem_circuits.spec import Surroundings
from tem_circuits.triggers import Integrate
from tem_circuits.trimming import trimmed
from temloop.bench.board import Circuit, build_circuit
from temloop.model.encoder import MOST_NOISE_VALUES
from temloop.model.errors import InputError
from temloop.model.machine import Machine
from temloop.model.noise import Noise
from temloop.model.records import Floats, Waveform
from temloop.scenario import Scenario
from temloop.scenario.loading import blaming

SAMPLES_PER_T = 16
# A tone with fewer samples than this in a period is left out. The filter has all but stopped it.
LEAST_SAMPLES_A_PERIOD = 4
# In cycles a T: the band in which events have their power.
BAND = np.linspace(0.02, 2, 100)
COARSE_BAND = BAND[::6]
# The relative step of a finite difference.
NUDGE = 1e-6


class Warming(NamedTuple):
    """What one degree does to a channel: to its time constants and its gain, as shares, and to its offset."""

    scale: float
    gain: float
    offset: float


def board_behind(scenario: Scenario) -> Circuit:
    """The board whose noise and whose parts the model engine borrows."""
    with blaming(f"{scenario.name}: part noise and [surroundings] need a circuit"):
        return build_circuit(scenario, seed=scenario.seed)


def added_waveforms(circuit: Circuit, duration: float, seed: int) -> list[Waveform]:
    """For each channel, all that is added to the nominal filter's output."""
    count = math.ceil(SAMPLES_PER_T * duration / circuit.build.time_scale) + 2
    if count > MOST_NOISE_VALUES:
        raise InputError(
            f"part noise and [surroundings] are limited to runs of {MOST_NOISE_VALUES // SAMPLES_PER_T:,} T: "
            "for a longer one, set circuit.noise = false and leave the table out"
        )
    time = np.linspace(0, duration, count)
    return [Waveform(time, _added_volts(circuit, lane, time, seed) / lane.gain) for lane in circuit.lanes]


def _added_volts(circuit: Circuit, lane: Lane, time: Floats, seed: int) -> Floats:
    around, system = circuit.surroundings, analyse(circuit, lane)
    hummed = around.hum * system.input_gain(around.mains)
    rippled = around.ripple * system.ripple_gain(2 * around.mains, circuit.build.chips.opamp.supply_gain)
    moved = system.rest(around.input_offset) - analyse(trimmed(circuit, 0.0), lane).rest()
    volts = moved + warming(circuit, lane).offset * lane.gain * degrees(around, time)
    starts = phases(seed, around.mains * circuit.time_scale)
    for harmonic, (size, phase) in enumerate(zip((hummed, rippled), starts, strict=True), 1):
        if LEAST_SAMPLES_A_PERIOD * harmonic * around.mains * time[1] < 1:
            volts += abs(size) * np.sin(2 * np.pi * harmonic * around.mains * time + phase + np.angle(size))
    return np.asarray(volts + (drawn_noise(circuit, lane, time, seed) if circuit.build.noisy else 0))


def degrees(around: Surroundings, time: Floats) -> Floats:
    """Above the calibration's, over a run that ends at the last of these times."""
    return around.temperature_step + around.temperature_ramp * time / float(time[-1])


def rms_degrees(step: float, ramp: float) -> float:
    return math.sqrt(step**2 + step * ramp + ramp**2 / 3)


def warming(circuit: Circuit, lane: Lane) -> Warming:
    """The time scale is taken from the filter's delay of a slow sine, and the gain from its size."""
    slow = np.array([BAND[0] / circuit.build.time_scale])
    (before, first), (after, second) = (_warmed(circuit, lane, step) for step in (0, 1))
    ratio = complex(after.gains(slow)[0, 0] / before.gains(slow)[0, 0])
    delay = -np.angle(before.gains(1.01 * slow)[0, 0] / before.gains(slow)[0, 0]) / 0.01
    scale = float(-np.angle(ratio) / delay) if delay > 0 else 0.0
    # An integrator's bias is an offset too, and a far larger one. A sigma-delta's turns at each spike.
    steady = ("offset", "bias") if isinstance(lane.design, Integrate) else ("offset",)
    was, now = (sum(each.get(name, 0.0) for name in steady) for each in (first, second))
    shrunk = _level(first) / _level(second)
    return Warming(scale, abs(ratio) * shrunk - 1, now * shrunk - was)


def _warmed(circuit: Circuit, lane: Lane, step: float) -> tuple[System, dict[str, float]]:
    """The filter and the trigger's values, so many degrees above the calibration's."""
    warm = replace(circuit, surroundings=Surroundings(temperature_step=step))
    system = analyse(warm, lane)
    return system, lane.design.as_built(warm, lane, system.rest(circuit.surroundings.input_offset))


def _level(trigger: dict[str, float]) -> float:
    return next(iter(trigger.values()))


def gain_std_a_degree(circuit: Circuit) -> float:
    """The rms change over all boards of this design, from the datasheets alone. The worst channel's."""
    return max(_lane_gain_std(circuit.nominal(), lane) for lane in circuit.lanes)


def _lane_gain_std(design: Circuit, lane: Lane) -> float:
    """A change of the frequency response H, in trip levels, is fitted as g·H + s·f·H′ + r·|H|.

    The decoder follows the scale s, but neither the gain g nor the change of shape r. With vᵢ the sensitivity
    of (g, r) to part i, whose coefficient is μᵢ ± σᵢ, their rms is √(|Σ vᵢμᵢ|² + Σ |vᵢσᵢ|²).
    """
    blocks = {block.name for block in (*design.common, *lane.blocks)}
    parts = [part for part in design.parts if part.name.rpartition(".")[0] in blocks]

    def response(drifts: dict[str, float], faster: float = 1.0) -> Floats:
        drifting = tuple(replace(part, drift=drifts.get(part.name, 0.0)) for part in parts)
        system, trigger = _warmed(replace(design, lanes=(lane,), parts=drifting), lane, 1)
        gains = system.gains(faster * COARSE_BAND / design.time_scale)[:, 0] / _level(trigger)
        return np.append(gains.real, gains.imag)

    usual, means = response({}), {part.name: part.drift_mean for part in parts}
    columns = np.column_stack([usual, (response({}, 1 + NUDGE) - usual) / NUDGE])
    drifts = means, *({part.name: part.drift_std} for part in parts if part.drift_std)
    changes = np.column_stack([response(each) - usual for each in drifts])
    fitted = np.linalg.lstsq(columns, changes)[0]
    shapes = (changes - columns @ fitted) / np.linalg.norm(usual)
    return math.hypot(np.linalg.norm(fitted[0]), np.linalg.norm(shapes))


def stated_gain_std(scenario: Scenario) -> float:
    """The doubt of the gain that the scenario's parts and its change of temperature state."""
    warmed = rms_degrees(scenario.surroundings.temperature_step, scenario.surroundings.temperature_ramp)
    if not warmed:
        return 0.0
    try:
        circuit = board_behind(scenario)
    except InputError:  # a machine with no circuit has no parts to drift, and can still be decoded
        return 0.0
    return warmed * gain_std_a_degree(circuit)


def noise_of_parts(circuit: Circuit) -> Noise:
    """The white noises that are nearest to the board's own, on its worst channel."""
    from scipy.optimize import nnls  # slow to import

    if not circuit.build.noisy:
        return Noise()
    frequencies, found = BAND / circuit.build.time_scale, []
    for lane in circuit.lanes:
        total = np.sum(list(densities(circuit, lane, frequencies).values()), axis=0)
        passed = np.abs(analyse(circuit, lane).gains(frequencies)[:, 0]) ** 2
        shares = np.column_stack([passed, np.ones(len(total))]) / total[:, None]
        # With no filter the two are nearly alike, and a free fit would make them huge and opposite.
        sizes = np.linalg.norm(shares, axis=0)
        before, after = nnls(shares / sizes, np.ones(len(total)))[0] / sizes
        if lane.own_filter:  # its input is then the user's filter's output
            before, after = 0.0, float(np.median(total))
        # A white noise of one-sided density e² has an integral of variance e²/2 a second.
        white = np.sqrt(np.array([before, after]) / 2) / (circuit.input_scale, abs(lane.gain))
        found.append((*white, trip_noise(circuit) / lane.volts))
    return Noise(**dict(zip(("input", "output", "comparator"), np.max(found, axis=0).tolist(), strict=True)))


def noisiest_part(circuit: Circuit) -> tuple[str, float]:
    """Its name, and its share of the power of its channel's noise."""
    frequencies, shares = BAND / circuit.build.time_scale, dict[str, float]()
    for lane in circuit.lanes:
        parts = densities(circuit, lane, frequencies)
        total = np.sum(list(parts.values()))
        shares |= {name: float(density.sum() / total) for name, density in parts.items()}
    return max(shares.items(), key=lambda item: item[1])


def expected_noise(scenario: Scenario) -> Noise:
    noise = scenario.machine_at_host.noise
    return noise + noise_of_parts(board_behind(scenario)) if scenario.part_noise else noise


def expected_machine(scenario: Scenario) -> Machine:
    """The machine to decode a scenario's spikes with, if there is no calibration."""
    machine = scenario.machine_at_host
    hummed, gain_std = bool(scenario.surroundings.hum), stated_gain_std(scenario)
    validity = replace(machine.validity, hummed=hummed, gain_std=gain_std)
    return replace(machine, noise=expected_noise(scenario), validity=validity)
