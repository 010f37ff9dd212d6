"""A lane's filter as a linear system, by nodal analysis of its own elements with one-pole op-amps."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tem_circuits import passives
from tem_circuits.circuit import Circuit, Lane
from tem_circuits.levels import Complexes
from tem_circuits.ngspice import Floats


class _Element(NamedTuple):
    name: str
    kind: str
    nodes: tuple[str, ...]
    value: float  # an op-amp's is its offset


@dataclass(frozen=True, eq=False)
class System:
    """x' = a·x + b·u, and the filter's output is c·x + d·u.

    u[0] is the input. After it come volts in series with each of `sources`: a resistor, or an op-amp's input.
    """

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    sources: tuple[_Element, ...]

    def gains(self, frequencies: Floats) -> Complexes:
        """From each of u to the output, a row a frequency."""
        turning = 2j * np.pi * frequencies[:, None, None] * np.eye(len(self.a)) - self.a.T
        states = np.linalg.solve(
            turning, np.broadcast_to(self.c[:, None], (len(frequencies), len(self.c), 1))
        )
        return np.asarray(states[..., 0] @ self.b + self.d)

    @property
    def of_opamps(self) -> Floats:
        """1 for each of u that is an op-amp's input, and else 0."""
        return np.array([0.0, *(source.kind == "op_amp" for source in self.sources)])

    @property
    def rest(self) -> float:
        """The output with no input."""
        offsets = self.of_opamps * [0.0, *(source.value for source in self.sources)]
        return float(self.gains(np.zeros(1))[0].real @ offsets)


def absorption(circuit: Circuit, farads: float) -> tuple[float, float]:
    """The resistor and capacitor, in series across a capacitor of this nominal value, that soak up charge."""
    build = circuit.build
    share = passives.capacitor(farads, build.tolerance, build.dielectric).material.absorption
    soaked = passives.ABSORBED_SHARE * share * farads
    return build.time_scale / soaked, soaked


def analyse(circuit: Circuit, lane: Lane) -> System:
    """Each capacitor's voltage and each op-amp's pole is a state. Given those, the rest is resistive.

    A user's filter is left out, and its output taken as the input.
    """
    opamp, elements = circuit.build.chips.opamp, list(_elements(circuit, lane))
    entry = lane.filter[0].nodes[-1] if circuit.build.own_filters else "in"
    stateful = [element for element in elements if element.kind != "resistor"]
    sources = [element for element in elements if element.kind != "capacitor"]
    count = len(stateful)
    # The unknowns are each node's voltage, and the current in each capacitor.
    index: dict[object, int] = defaultdict(lambda: len(index), {"0": 0, entry: 1})
    size = len({node for element in elements for node in element.nodes} | {"0", entry})
    size += sum(element.kind == "capacitor" for element in elements)
    network, driven = np.zeros((size, size)), np.zeros((size, count + 1 + len(sources)))
    slopes, direct = np.zeros((count, size)), np.zeros((count, driven.shape[1]))
    speed = 2 * math.pi * opamp.gain_bandwidth
    for element in elements:
        ends = [index[node] for node in element.nodes]
        if element.kind == "resistor":
            network[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / element.value
            driven[ends, count + 1 + sources.index(element)] = 1 / element.value, -1 / element.value
            continue
        state = stateful.index(element)
        if element.kind == "capacitor":
            current = index[state]
            network[ends, current] = network[current, ends] = (1, -1)
            driven[current, state], slopes[state, current] = 1, 1 / element.value
        else:
            network[ends[2], ends[2]] += 1 / opamp.output_resistance
            driven[ends[2], state] = 1 / opamp.output_resistance
            slopes[state, ends[:2]] = (speed, -speed)
            direct[state, [state, count + 1 + sources.index(element)]] = -speed / opamp.gain, speed
    if lane.input_resistance:
        network[index[lane.output], index[lane.output]] += 1 / lane.input_resistance
    # Ground and the input are held.
    network[:2], driven[:2] = np.eye(size)[:2], 0
    driven[1, count] = 1
    solved = np.linalg.solve(network, driven)
    change, output = direct + slopes @ solved, np.asarray(solved[index[lane.output]], float)
    return System(change[:, :count], change[:, count:], output[:count], output[count:], tuple(sources))


def _elements(circuit: Circuit, lane: Lane) -> Iterator[_Element]:
    for block in (block for block in lane.filter if block.kind != "own_filter"):
        for element in block.elements:
            name = f"{block.name}.{element.name}"
            yield _Element(name, element.kind, element.nodes, circuit.values[name])
            if element.kind == "capacitor":
                ohms, farads = absorption(circuit, block.values[element.name])
                yield _Element(f"{name}'s dielectric", "resistor", (element.nodes[0], name), ohms)
                yield _Element(f"{name}'s soak", "capacitor", (name, element.nodes[1]), farads)
