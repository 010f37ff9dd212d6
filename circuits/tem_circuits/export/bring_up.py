"""The voltages to expect at a new board's test points."""

import numpy as np

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.export.bill import table
from tem_circuits.linear import analyse
from tem_circuits.netlist import netlist_of

COLUMNS = ("reference", "net", "least", "most", "note")


def bring_up(circuit: Circuit) -> str:
    """Volts with the input shorted, with every tolerance and offset at its worst."""
    reference, exact = circuit.build.chips.reference, circuit.nominal()
    expected = {"vref": (reference.volts - reference.offset, reference.volts + reference.offset, "steady")}
    for lane in exact.lanes:
        expected |= _of_lane(exact, lane)
    points = (
        each for section in netlist_of(circuit) for each in section.components if each.kind == "test_point"
    )
    rows = ((point.reference, point.nodes[0], *expected[point.nodes[0]]) for point in points)
    return table(
        COLUMNS, ((name, net, f"{least:.5g}", f"{most:.5g}", note) for name, net, least, most, note in rows)
    )


def _of_lane(circuit: Circuit, lane: Lane) -> dict[str, tuple[float, float, str]]:
    build, system, inner = circuit.build, analyse(circuit, lane), f"{lane.name}_{lane.inner}"
    offset = build.chips.opamp.offset * float(abs(system.gains(np.zeros(1))[0]) @ system.of_opamps)
    expected = {
        lane.output: (
            -offset,
            offset,
            f"the op-amps' offsets; up to ±{build.swing:.2g} V with the largest signal",
        )
    }
    # Each level comes through one more pair of resistors than the last.
    for pairs, (net, volts) in enumerate(lane.expected.items(), 1):
        least, most = sorted(
            volts * ((1 + build.tolerance) / (1 - build.tolerance)) ** (way * pairs) for way in (1, -1)
        )
        expected[net] = least, most, "steady"
    if sine := lane.generator:
        values = circuit.values
        peak = sine.amplitude / (
            1 + values[f"{lane.name}.reference.R1"] / values[f"{lane.name}.reference.R2"]
        )
        return expected | {inner: (-peak, peak, "the generator's sine, divided")}
    least, most = min(each[0] for each in expected.values()), max(each[1] for each in expected.values())
    return expected | {inner: (least, most, "ramps to a trip level, and turns back at each spike")}
