"""The noise of a board's own parts.

It is small, so it passes through the filter linearly. All of it is therefore worked out as one spectrum at
the filter's output, and one error of the trip level. A test checks the spectrum against ngspice's `.noise`.
"""

import math

import numpy as np

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.linear import analyse
from tem_circuits.ngspice import Floats
from tem_circuits.parts import random_stream

FOUR_K_T = 4 * 1.380649e-23 * 300.15
SAMPLES_PER_T = 64
SPECTRUM_POINTS = 160
# The comparator sees the whole bandwidth of the op-amp that it watches, and of the two that make its level.
WIDEBAND_OPAMPS = 3


def densities(circuit: Circuit, lane: Lane, frequencies: Floats) -> dict[str, Floats]:
    """What each part adds at the filter's output, in V²/Hz, by name. The trigger's own is referred there."""
    opamp, system = circuit.build.chips.opamp, analyse(circuit, lane)
    of_opamp = opamp.noise**2 * (1 + opamp.corner / frequencies)
    powers = np.abs(system.gains(frequencies)[:, 1:].T) ** 2
    found = {
        source.name: power * (of_opamp if source.kind == "op_amp" else FOUR_K_T * source.value)
        for source, power in zip(system.sources, powers, strict=True)
    }
    if lane.input_resistance:
        found[f"{lane.name}.integrator.R1"] = np.full(len(frequencies), FOUR_K_T * lane.input_resistance)
        ratio = lane.input_resistance / lane.feed_resistance if lane.feed_resistance else 0.0
        found[f"{lane.name}.integrator.U1"] = of_opamp * (1 + ratio) ** 2
        if ratio:
            # The feed's resistor, and the stage that makes its level, whose noise gain is about 2.
            level = 4 * of_opamp + FOUR_K_T * circuit.build.impedance
            found[f"{lane.name}.high_level.U1"] = ratio**2 * (FOUR_K_T * lane.feed_resistance + level)
    return found


def trip_noise(circuit: Circuit) -> float:
    """The rms error of a trip level at each spike, in volts."""
    chips = circuit.build.chips
    wideband = chips.opamp.noise**2 * math.pi / 2 * chips.opamp.gain_bandwidth
    return math.sqrt(chips.comparator.noise**2 + WIDEBAND_OPAMPS * wideband + chips.reference.noise**2)


def drawn_noise(circuit: Circuit, lane: Lane, time: Floats, seed: int) -> Floats:
    """Gaussian volts at the filter's output, at these even times."""
    count, step = 2 * len(time), float(time[1] - time[0])  # twice as long, so that it doesn't repeat
    wanted = np.fft.rfftfreq(count, step)[1:]
    known = np.geomspace(wanted[0], wanted[-1], SPECTRUM_POINTS)
    total = np.sum(list(densities(circuit, lane, known).values()), axis=0)
    density = np.exp(np.interp(np.log(wanted), np.log(known), np.log(total)))
    white = np.fft.rfft(random_stream(seed, f"{lane.name}.parts").standard_normal(count))
    return np.fft.irfft(white * np.append(0, np.sqrt(density / (2 * step))), count)[: len(time)]


def noise_times(circuit: Circuit, duration: float) -> Floats:
    return np.linspace(
        0, duration, max(math.ceil(SAMPLES_PER_T * duration / circuit.build.time_scale), 2) + 1
    )
