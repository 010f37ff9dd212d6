"""An amplifier of capacitors between two comparators, which is reset at each spike."""

from dataclasses import dataclass, replace

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.filters import Chain
from tem_circuits.triggers.base import (
    RESET_TIME_CONSTANTS,
    SWITCHES,
    Drive,
    Trigger,
    add_outputs,
    add_reset,
    add_window,
    emptied,
    pulse_width,
    trip_level,
    values_of,
    window_as_built,
)

# With this gain at most, the op-amp settles in a reset of this many cycles of its gain-bandwidth.
MOST_GAIN, SETTLING_CYCLES = 4.0, 12.0


@dataclass(frozen=True)
class Follow(Trigger):
    """Fire when the nominal filter's output has risen by `upper` or fallen by `lower`."""

    upper: float
    lower: float
    dead_time: float = 0.0

    def lay_out(self, chain: Chain, drive: Drive, seed: int) -> Lane:
        build, output, own = chain.build, chain.node, tuple(chain.blocks)
        step = abs(drive.gain) * max(self.upper, self.lower)
        opamp = build.chips.opamp
        width = pulse_width(
            build, step / drive.slope, self.dead_time or SETTLING_CYCLES / opamp.gain_bandwidth
        )
        gain = min(MOST_GAIN, trip_level(build) / step)
        # In a reset the op-amp's own output resistance must recharge the input's capacitor.
        recharged = width / (RESET_TIME_CONSTANTS * opamp.output_resistance)
        holding = chain.capacitor(min(emptied(build, width), recharged) / max(gain, 1.0))
        feeding = chain.capacitor(gain * holding)
        volts, (summing,) = abs(drive.gain) * feeding / holding, chain.nodes("sum")
        change = chain.add("change", "differencer", output, summing, C1=holding, C2=feeding)
        add_reset(chain, summing, change, width)
        # The amplifier inverts, so a rise trips at the low level.
        turned = -volts if drive.gain > 0 else volts
        expected = add_window(chain, change, (turned * self.upper, -turned * self.lower), width)
        add_outputs(chain, [output, change, *expected])
        return replace(
            self.lane(chain, own, output),
            gain=drive.gain,
            watched=change,
            volts=volts,
            inner="change",
            expected=expected,
        )

    def as_built(self, circuit: Circuit, lane: Lane, rest: float) -> dict[str, float]:
        values, chips = values_of(circuit, lane), circuit.build.chips
        below, above, pulse = window_as_built(circuit, lane)
        start = values["change.U1"] + SWITCHES * chips.switch.charge_injection / values["change.C1"]
        per_volt = values["change.C1"] / values["change.C2"] / lane.gain
        return {
            "step": (below + start) * per_volt,
            "negative_step": (above - start) * per_volt,
            "dead_time": pulse + chips.comparator.delay,
            "drift": 2 * SWITCHES * chips.switch.leakage / values["change.C2"] / lane.gain,
        }
