"""The voltages to expect at a new board's test points."""

import numpy as np

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.export.bill import table
from tem_circuits.linear import analyse
from tem_circuits.netlist import netlist_of
from tem_circuits.rails import swings

COLUMNS = ("reference", "net", "least", "most", "note")


def bring_up(circuit: Circuit) -> str:
    """Volts with the source at rest and trimmed, with every tolerance and offset at its worst."""
    reference, exact = circuit.build.chips.reference, circuit.nominal()
    expected = {"vref": (reference.volts - reference.offset, reference.volts + reference.offset, "steady")}
    expected["0"] = 0.0, 0.0, "for the probes' ground"
    components = {each.role: each for section in netlist_of(circuit) for each in section.components}
    for lane in exact.lanes:
        trimmer = components.get(f"{lane.name}.trim.RV1")
        expected |= _of_lane(exact, lane, trimmer.label if trimmer else "")
    points = (each for each in components.values() if each.kind == "test_point")
    rows = ((point.reference, point.nodes[0], *expected[point.nodes[0]]) for point in points)
    return table(
        COLUMNS, ((name, net, f"{least:.5g}", f"{most:.5g}", note) for name, net, least, most, note in rows)
    )


def _of_lane(circuit: Circuit, lane: Lane, trimmer: str) -> dict[str, tuple[float, float, str]]:
    build, inner = circuit.build, f"{lane.name}_{lane.inner}"
    rest = swings(circuit, lane, np.array([0, build.time_scale]), np.zeros(2))
    outputs = {each.name: each.nodes[-1] for each in analyse(circuit, lane).sources}
    offsets = {outputs[each.part]: each.offset for each in rest}
    expected = {
        lane.output: (
            -offsets[lane.output],
            offsets[lane.output],
            f"up to ±{build.swing:.2g} V with the largest signal",
        )
    }
    if node := lane.nulled:
        expected[node] = (
            -offsets[node],
            offsets[node],
            f"turn {trimmer} until this reads 0, with the source at rest",
        )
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
