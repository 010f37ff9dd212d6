"""A comparator between the filter and a generator's sine."""

import math
from dataclasses import dataclass, replace

from tem_circuits.circuit import Circuit, Lane, Sine
from tem_circuits.filters import Chain
from tem_circuits.parts import random_stream
from tem_circuits.triggers.base import (
    Drive,
    Trigger,
    add_detector,
    add_outputs,
    pulse_width,
    timing,
    values_of,
)

# Spikes can come this share of a period apart, when the signal nears the reference's peak.
SHORTEST = 0.1


@dataclass(frozen=True)
class Compare(Trigger):
    """Fire when the nominal filter's output crosses a sinusoid."""

    amplitude: float
    frequency: float

    def lay_out(self, chain: Chain, drive: Drive, seed: int) -> Lane:
        build, gain = chain.build, drive.gain
        most = min(build.swing, build.supply - build.chips.comparator.input_headroom)
        if abs(gain) * self.amplitude > most:
            # The reference is the larger signal, so it takes the swing and the filter gives way.
            gain *= chain.divide(
                "fitting", chain.node, most / (abs(gain) * self.amplitude), build.impedance / 2
            )
            chain.add("fitted", "follower")
        output, own, wanted = chain.node, tuple(chain.blocks), abs(gain) * self.amplitude
        (generator,) = chain.nodes("generator")
        chain.place("generator", "connector", generator, "0")
        # The divider is stiff, as the comparator's bias current flows in it.
        ratio = chain.divide("reference", generator, wanted / build.swing / 2, build.impedance / 10)
        reference = chain.node
        add_detector(chain, "polarity", *[output, reference][:: 1 if gain > 0 else -1])
        ohms, farads = timing(chain, pulse_width(build, SHORTEST / self.frequency))
        pins = chain.nodes("polarity", "up", "down", "spike")
        chain.place("logic", "edge_logic", *pins, R1=ohms, C1=farads, R2=ohms, C2=farads)
        add_outputs(chain, [output, reference])
        return replace(
            self.lane(chain, own, output),
            gain=gain,
            watched=output,
            volts=abs(gain),
            inner="reference",
            generator=Sine(
                wanted / ratio, self.frequency, random_stream(seed, "reference").uniform(0, 2 * math.pi)
            ),
        )

    def as_built(self, circuit: Circuit, lane: Lane, rest: float) -> dict[str, float]:
        values, sine = values_of(circuit, lane), lane.generator
        assert sine
        ratio = values["reference.R2"] / (values["reference.R1"] + values["reference.R2"])
        offset = values.get("polarity.U1", values.get("polarity_raw.U1", 0.0))
        offset += circuit.build.chips.comparator.bias * ratio * values["reference.R1"]
        return {
            "amplitude": sine.amplitude * ratio / lane.gain,
            "phase": sine.phase - math.pi / 2,
            "offset": (rest + offset) / lane.gain,
        }
