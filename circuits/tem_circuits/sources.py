"""A deck's lines for all that is off the board: supplies, generators, surroundings, and comparator noise."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.ngspice import Floats
from tem_circuits.noise import trip_noise
from tem_circuits.parts import engineering, random_stream
from tem_circuits.spec import Surroundings

CORNERS_A_LINE = 4
# A sum of this many sinusoids is close to Gaussian, and needs no table however long the run.
NOISE_TONES = 16
# The band of those tones: in cycles a pulse, or as multiples of a generator's frequency.
HELD_NOISE_BAND = (0.05, 0.25)
CROSSING_NOISE_BAND = (1.0, 5.0)
# The hold settles in this share of a pulse.
HOLD_SHARE = 1 / 30


def pwl(time: Floats, volts: Floats) -> str:
    corners = [
        f"{instant!r} {level:.12g}" for instant, level in zip(time.tolist(), volts.tolist(), strict=True)
    ]
    rows = (
        "  ".join(corners[first : first + CORNERS_A_LINE]) for first in range(0, len(corners), CORNERS_A_LINE)
    )
    return "\n+ ".join(["PWL(", *rows, ")"])


def phases(seed: int, cycles_a_t: float) -> tuple[float, float]:
    """Of the hum's sine and the ripple's at time 0.

    The operating point takes their first values as steady. So for a filter that is too slow to follow them,
    they start at 0, or it would begin with a transient that no real board has.
    """
    drawn = random_stream(seed, "mains").uniform(0, 2 * math.pi, 2)
    hum, ripple = drawn - drawn % math.pi * (2 * math.pi * cycles_a_t > 1)
    return float(hum), float(ripple)


def bench(
    rails: Mapping[str, float], around: Surroundings, rise: float, signal: str, seed: int, time_scale: float
) -> Iterator[str]:
    """The supplies, which take the time `rise` to come up; and the input, whose source follows `signal`."""
    hum_phase, ripple_phase = phases(seed, around.mains * time_scale)
    yield "* Supplies and input"
    for rail, volts in rails.items():
        rippled = rail == "vpos" and around.ripple
        level = f"PWL(0 0 {rise:g} {volts:g})" if rise else f"{volts:g}"
        yield f"V{rail[1:]} {rail} {'ripple' if rippled else 0} {level}"
    if around.ripple:
        yield f"Vripple ripple 0 {_sine(0.0, around.ripple, 2 * around.mains, ripple_phase)}"
    disturbed = around.hum or around.input_offset
    if disturbed:
        yield f"Vhum hum 0 {_sine(around.input_offset, around.hum, around.mains, hum_phase)}"
    yield f"Vin in {'hum' if disturbed else 0} {signal}"


def level_noise(circuit: Circuit, lane: Lane) -> float:
    return math.hypot(lane.noise, trip_noise(circuit) * circuit.build.noisy) if lane.watched else 0.0


def of_lane(circuit: Circuit, lane: Lane, watched: str, seed: int) -> Iterator[str]:
    """Its generator; and with noise, the node `name`_noisy, which is `watched` with that added."""
    name, size, random = lane.name, level_noise(circuit, lane), random_stream(seed, f"{lane.name}.noise")
    if sine := lane.generator:
        yield f"V{name}_generator {name}_generator 0 {_sine(0.0, sine.amplitude, sine.frequency, sine.phase)}"
        if size:
            yield (
                f"B{name}_noise {name}_noisy {watched} V = "
                f"{_tones(size, random, sine.frequency, CROSSING_NOISE_BAND)}"
            )
    elif size:
        width = circuit.build.chips.one_shot.width(
            *(circuit.values[f"{name}.logic.{part}"] for part in ("U5", "R1", "C1"))
        )
        yield "* Comparator noise: a new error of the trip level at each spike."
        yield f"B{name}_noise {name}_noise 0 V = {_tones(size, random, 1 / width, HELD_NOISE_BAND)}"
        settle = engineering(HOLD_SHARE * width, 3)
        yield f"X{name}_hold {name}_noise {name}_spike {name}_held tem_hold params: settle={settle}"
        yield f"E{name}_noisy {name}_noisy {watched} {name}_held 0 1"


def _sine(mean: float, amplitude: float, frequency: float, phase: float) -> str:
    return f"SIN({mean:.9g} {amplitude:.9g} {frequency!r} 0 0 {math.degrees(phase):.9g})"


def _tones(size: float, random: np.random.Generator, unit: float, band: tuple[float, float]) -> str:
    # One tone in each slice of the band, so that no two are close enough to beat slowly.
    slices = (np.arange(NOISE_TONES) + random.uniform(0.2, 0.8, NOISE_TONES)) / NOISE_TONES
    rates = 2 * np.pi * unit * (band[0] + slices * (band[1] - band[0]))
    tones = "\n+ + ".join(
        f"sin({rate:.9g} * time + {phase:.6f})"
        for rate, phase in zip(rates, random.uniform(0, 2 * np.pi, NOISE_TONES), strict=True)
    )
    return f"{size * math.sqrt(2 / NOISE_TONES):.6g} * ({tones})"
