"""An integrator between two comparators, whose latch feeds back one trip level or the other."""

from dataclasses import dataclass, replace

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.filters import Chain
from tem_circuits.triggers.base import (
    LOGIC_RESISTANCE,
    Drive,
    Trigger,
    add_outputs,
    add_window,
    levels_as_built,
    pulse_width,
    trip_level,
    values_of,
    window_as_built,
)


@dataclass(frozen=True)
class Modulate(Trigger):
    """Turn the sign of `bias` when its integral, with the nominal filter's, reaches ±`threshold`."""

    threshold: float
    bias: float

    def lay_out(self, chain: Chain, drive: Drive, seed: int) -> Lane:
        build, output, own = chain.build, chain.node, tuple(chain.blocks)
        level, bias = trip_level(build), abs(drive.gain) * self.bias
        time_constant = abs(drive.gain) * self.threshold / level
        width = pulse_width(build, 2 * time_constant * level / (drive.peak + bias))
        capacitance = chain.capacitor(time_constant / (2 * build.impedance))
        resistance = chain.resistor(time_constant / capacitance)
        (summing,) = chain.nodes("sum")
        integral = chain.add("integrator", "integrator", output, summing, R1=resistance, C1=capacitance)
        # The integrator inverts, so a rising integral trips at the low level, which then turns it back.
        turned = -level if drive.gain > 0 else level
        expected = add_window(chain, integral, (turned, -turned), width)
        feed = chain.resistor(max(resistance * level / bias - build.chips.switch.on_resistance, 1.0))
        controls = *chain.nodes("polarity", "negative"), "power_on"
        levels = list(expected)[:: 1 if drive.gain > 0 else -1]
        chain.place(
            "feedback",
            "feedback",
            *levels,
            *controls,
            summing,
            integral,
            R1=feed,
            R2=LOGIC_RESISTANCE,
            R3=LOGIC_RESISTANCE,
        )
        add_outputs(chain, [output, integral, *expected])
        return replace(
            self.lane(chain, own, output),
            gain=drive.gain,
            watched=integral,
            volts=level / self.threshold,
            input_resistance=resistance,
            feed_resistance=feed,
            expected=expected,
        )

    def as_built(self, circuit: Circuit, lane: Lane, rest: float) -> dict[str, float]:
        values, chips = values_of(circuit, lane), circuit.build.chips
        resistance, capacitance, offset = (values[f"integrator.{part}"] for part in ("R1", "C1", "U1"))
        (low, high), (below, above, _) = levels_as_built(circuit, lane), window_as_built(circuit, lane)
        ratio = resistance / (values["feedback.R1"] + chips.switch.on_resistance)
        bias = ratio * (high - low) / 2 / abs(lane.gain)
        # It runs on past each level for as long as the feed takes to turn.
        late = chips.comparator.delay + 1.5 * chips.gate.delay + 2 * chips.switch.delay
        return {
            "threshold": (below + above) / 2 * resistance * capacitance / abs(lane.gain) + bias * late,
            "bias": bias,
            "offset": (rest - offset + ratio * ((high + low) / 2 - offset)) / lane.gain,
        }
