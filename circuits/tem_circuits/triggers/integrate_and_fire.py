"""An integrator between two comparators, which is emptied at each spike."""

from dataclasses import dataclass, replace

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.filters import Chain
from tem_circuits.triggers.base import (
    SWITCHES,
    Drive,
    Trigger,
    add_outputs,
    add_reset,
    add_window,
    emptied,
    levels_as_built,
    pulse_width,
    trip_level,
    values_of,
    window_as_built,
)

# The integrator's resistor is at least this share of the board's impedance, or it would load the filter.
LEAST_RESISTANCE = 0.25


@dataclass(frozen=True)
class Integrate(Trigger):
    """Fire when the nominal filter's integral, with `bias`, reaches +`upper` or −`lower`."""

    upper: float
    lower: float
    dead_time: float = 0.0
    leak: float = 0.0
    bias: float = 0.0

    def lay_out(self, chain: Chain, drive: Drive, seed: int) -> Lane:
        build, output, own = chain.build, chain.node, tuple(chain.blocks)
        level = trip_level(build)
        volts = level / max(self.upper, self.lower)
        time_constant = abs(drive.gain) / volts
        width = pulse_width(
            build, time_constant * level / (drive.peak + abs(drive.gain) * self.bias), self.dead_time
        )
        capacitance = chain.capacitor(
            min(emptied(build, width), time_constant / (LEAST_RESISTANCE * build.impedance))
        )
        resistance = chain.resistor(time_constant / capacitance)
        (summing,) = chain.nodes("sum")
        integral = chain.add("integrator", "integrator", output, summing, R1=resistance, C1=capacitance)
        if self.leak:
            chain.place(
                "leak", "resistor", summing, integral, R1=chain.resistor(1 / (self.leak * capacitance))
            )
        add_reset(chain, summing, integral, width)
        # The integrator inverts, so a rising integral trips at the low level.
        turned = -volts if drive.gain > 0 else volts
        expected = add_window(chain, integral, (turned * self.upper, -turned * self.lower), width)
        feed = 0.0
        if self.bias:
            # The bias comes from a trip level, so the idle rate doesn't depend on the reference.
            source, source_volts = list(expected.items())[drive.gain > 0]
            feed = chain.resistor(resistance * source_volts / (drive.gain * self.bias))
            chain.place("bias", "resistor", source, summing, R1=feed)
        add_outputs(chain, [output, integral, *expected])
        return replace(
            self.lane(chain, own, output),
            gain=drive.gain,
            watched=integral,
            volts=volts,
            input_resistance=resistance,
            feed_resistance=feed,
            expected=expected,
        )

    def as_built(self, circuit: Circuit, lane: Lane, rest: float) -> dict[str, float]:
        values, chips = values_of(circuit, lane), circuit.build.chips
        resistance, capacitance, offset = (values[f"integrator.{part}"] for part in ("R1", "C1", "U1"))
        below, above, pulse = window_as_built(circuit, lane)
        # It starts from its offset, and the charge that the switches leave.
        start = offset + SWITCHES * chips.switch.charge_injection / capacitance
        per_volt = resistance * capacitance / lane.gain
        fed = (
            (levels_as_built(circuit, lane)[lane.gain > 0] - offset) / values["bias.R1"] if self.bias else 0.0
        )
        return {
            "threshold": (below + start) * per_volt,
            "negative_threshold": (above - start) * per_volt,
            "dead_time": pulse + chips.comparator.delay,
            "offset": (rest - offset) / lane.gain,
            "bias": fed * resistance / lane.gain,
            "leak": 1 / (values["leak.R1"] * capacitance) if self.leak else 0.0,
        }
