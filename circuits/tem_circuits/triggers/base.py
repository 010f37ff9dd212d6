"""What the designer asks of a trigger, and the pieces that triggers share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from tem_circuits.circuit import OUTPUTS, Circuit, Lane
from tem_circuits.errors import DesignError
from tem_circuits.filters import Chain
from tem_circuits.spec import Build
from tem_circuits.templates import Block

# The comparators' noise and drift count against this, so it is as high as leaves room for an overshoot.
TYPICAL_TRIP_LEVEL = 2.0
# In units of T: the usual range of a pulse's width, and the time constant that smooths a trip level.
PULSE_WIDTHS, SMOOTHING = (1e-3, 3e-3), 0.01
# A pulse takes this share of the shortest interval.
PULSE_SHARE = 1 / 8
TIMING_RESISTANCE = 10e3
# A comparator counts as stuck after a time constant of this share of a pulse.
STUCK_SHARE = 1 / 3
SHIFTER_RESISTANCE = 2.2e3
# Between the logic and a switch, whose supplies may be off while the logic's is on.
LOGIC_RESISTANCE = 1e3
# Two switches empty a capacitor, and the reset lasts this many of their time constants.
SWITCHES, RESET_TIME_CONSTANTS = 2, 25.0


class Drive(NamedTuple):
    """The filter's volts for each unit of the nominal one's output, its most, and its most a second."""

    gain: float
    peak: float
    slope: float


class Trigger(ABC):
    """Its values are in the units of the nominal filter's output."""

    @abstractmethod
    def lay_out(self, chain: Chain, drive: Drive, seed: int) -> Lane:
        """The lane that has the chain's blocks so far as its filter."""

    @abstractmethod
    def as_built(self, circuit: Circuit, lane: Lane, rest: float) -> dict[str, float]:
        """See `Design`."""

    def lane(self, chain: Chain, own: tuple[Block, ...], output: str) -> Lane:
        """`own` are the filter's blocks. All that the chain has gained since then are the trigger's."""
        return Lane(
            name=chain.prefix, filter=own, trigger=tuple(chain.blocks[len(own) :]), design=self, output=output
        )


def trip_level(build: Build) -> float:
    highest = min(build.swing, build.supply - build.chips.comparator.input_headroom)
    level = build.trip_level or min(TYPICAL_TRIP_LEVEL, highest / 2)
    if not 0 < level <= highest:
        raise DesignError(f"trip_level is {level:g} V, but the supplies allow {highest:.3g} V at most")
    return level


def pulse_width(build: Build, shortest: float, stated: float = 0.0) -> float:
    """`shortest` is the least time between two spikes."""
    least, most = (build.time_scale * width for width in PULSE_WIDTHS)
    usual = float(
        f"{max(min(max(PULSE_SHARE * shortest, least), most), build.chips.one_shot.least_width):.2g}"
    )
    width = build.reset_width or stated or usual
    if shortest < PULSE_SHARE * width:
        raise DesignError(
            f"the largest stimulus would trip the trigger in {shortest:.3g} s, far less than the reset's "
            f"{width:.3g} s. Raise the threshold, or shorten circuit.reset.width"
        )
    return width


def emptied(build: Build, width: float) -> float:
    """The largest capacitance that a reset of this width empties."""
    return width * SWITCHES / (RESET_TIME_CONSTANTS * build.chips.switch.on_resistance)


def timing(chain: Chain, width: float) -> tuple[float, float]:
    """The one-shot's resistor and capacitor."""
    one_shot = chain.build.chips.one_shot
    constant = width / one_shot.factor
    ohms = max(min(max(TIMING_RESISTANCE, chain.build.impedance / 2), constant / 2 / one_shot.stray), 1.0)
    farads = chain.capacitor(constant / ohms - one_shot.stray)
    return chain.resistor(constant / (farads + one_shot.stray)), farads


def add_detector(chain: Chain, name: str, plus: str, minus: str) -> None:
    """A comparator whose logic output is the node `name`."""
    comparator = chain.build.chips.comparator
    output = chain.add(f"{name}_raw" if comparator.model else name, "detector", plus, minus)
    if comparator.model and comparator.pull_up:
        chain.add(name, "level_shifter", R1=comparator.pull_up, R2=SHIFTER_RESISTANCE)
    elif comparator.pull_up:
        chain.place(f"{name}_load", "pull_up", output, R1=comparator.pull_up)


def add_window(chain: Chain, watched: str, levels: tuple[float, float], width: float) -> dict[str, float]:
    """Trip levels, comparators and the logic that gives a spike when `watched` leaves them.

    levels: where a spike of +1 comes, and one of −1; they have opposite signs. Returns the levels by node.
    """
    build, source, volts, expected = chain.build, "vref", chain.build.chips.reference.volts, {}
    for name, level in (("low_level", min(levels)), ("high_level", max(levels))):
        first = chain.resistor(build.impedance / 2)
        second = chain.resistor(first * -level / volts)
        smoothing = chain.capacitor(SMOOTHING * build.time_scale / second)
        source = chain.add(name, "inverter", source, R1=first, R2=second, C1=smoothing)
        expected[source] = volts = -volts * second / first
    low, high = expected
    for name, level in zip(("positive_trip", "negative_trip"), levels, strict=True):
        add_detector(chain, name, *((watched, high) if level > 0 else (low, watched)))
    ohms, farads = timing(chain, width)
    pins = chain.nodes(
        "positive_trip", "negative_trip", "tripped", "polarity", "negative", "up", "down", "spike"
    )
    chain.place("logic", "spike_logic", *pins, R1=ohms, C1=farads)
    return expected


def add_reset(chain: Chain, summing: str, output: str, width: float) -> None:
    ohms = chain.resistor(max(TIMING_RESISTANCE, chain.build.impedance / 2))
    controls = *chain.nodes("spike", "tripped"), "power_on"
    farads = chain.capacitor(STUCK_SHARE * width / ohms)
    chain.place("reset", "reset", *controls, summing, output, R1=ohms, R2=LOGIC_RESISTANCE, C1=farads)


def levels_as_built(circuit: Circuit, lane: Lane) -> list[float]:
    """The volts of the low trip level, and of the high one."""
    values, levels = values_of(circuit, lane), []
    volts = circuit.build.chips.reference.volts + circuit.values["reference.U1"]
    for name in ("low_level", "high_level"):
        ratio = values[f"{name}.R2"] / values[f"{name}.R1"]
        levels.append(volts := (1 + ratio) * values[f"{name}.U1"] - ratio * volts)
    return levels


def window_as_built(circuit: Circuit, lane: Lane) -> tuple[float, float, float]:
    """How far below 0 and above it the comparators trip, and the time from there to the pulse's end."""
    chips, values, levels = circuit.build.chips, values_of(circuit, lane), levels_as_built(circuit, lane)
    offsets = {
        block.nodes[0] == lane.watched: circuit.values[f"{block.name}.U1"]
        for block in lane.trigger
        if block.kind == "detector"
    }
    below, above = (abs(level) + chips.comparator.hysteresis / 2 - offsets[level > 0] for level in levels)
    width = chips.one_shot.width(values["logic.U5"], values["logic.R1"], values["logic.C1"])
    return below, above, width + 2 * chips.gate.delay + chips.one_shot.delay


def values_of(circuit: Circuit, lane: Lane) -> dict[str, float]:
    """Of a lane's parts, by their names within it."""
    prefix = f"{lane.name}."
    return {
        name.removeprefix(prefix): value for name, value in circuit.values.items() if name.startswith(prefix)
    }


def add_outputs(chain: Chain, probed: list[str]) -> None:
    chain.place("outputs", "connector", "0", *chain.nodes(*OUTPUTS))
    for node in probed:
        chain.place(f"probe_{node.removeprefix(f'{chain.prefix}_')}", "test_point", node)
