"""A lane's filter as a linear system, by nodal analysis of its own elements with one-pole op-amps."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tem_circuits import passives
from tem_circuits.catalogue import TRIMMER
from tem_circuits.circuit import Circuit, Lane, Measured
from tem_circuits.levels import Complexes
from tem_circuits.ngspice import Floats


class _Element(NamedTuple):
    """`volts` are in series with it: an op-amp's offset, or a trimmer's setting."""

    name: str
    kind: str
    nodes: tuple[str, ...]
    value: float
    volts: float = 0.0

    @property
    def is_trimmer(self) -> bool:
        return self.name.endswith(".RV1")


@dataclass(frozen=True, eq=False)
class System:
    """x' = a·x + b·u, and each node's volts are its row of `nodes` times (x, u).

    u[0] is the input. After it come volts in series with each of `sources`: a resistor, or an op-amp's input.
    With a user's filter, which is `ahead`, u[0] is that filter's output.
    """

    a: Floats
    b: Floats
    nodes: Mapping[str, Floats]
    output: str
    sources: tuple[_Element, ...]
    ahead: Measured | None

    def at(self, node: str) -> "System":
        return replace(self, output=node)

    @property
    def c(self) -> Floats:
        return self.nodes[self.output][: len(self.a)]

    @property
    def d(self) -> Floats:
        return self.nodes[self.output][len(self.a) :]

    def gains(self, frequencies: Floats) -> Complexes:
        """From each of u to the output, a row a frequency."""
        turning = 2j * np.pi * frequencies[:, None, None] * np.eye(len(self.a)) - self.a.T
        states = np.linalg.solve(
            turning, np.broadcast_to(self.c[:, None], (len(frequencies), len(self.c), 1))
        )
        return np.asarray(states[..., 0] @ self.b + self.d)

    def input_gain(self, frequency: float) -> complex:
        """From the board's connector to the output."""
        own = complex(self.gains(np.array([frequency]))[0, 0])
        if not self.ahead:
            return own
        return own * complex(np.exp(-2j * np.pi * frequency * self.ahead.lags[1:]) @ np.diff(self.ahead.step))

    def column(self, name: str) -> int:
        """Of u, for a source."""
        return 1 + [source.name for source in self.sources].index(name)

    def steady_gain(self, name: str) -> float:
        return float(self.gains(np.zeros(1))[0, self.column(name)].real)

    @property
    def opamps(self) -> list[str]:
        """Their names, in the signal's order. Each is also a node: the one behind its output resistance."""
        return [source.name for source in self.sources if source.kind == "op_amp"]

    def rest(self, input_offset: float = 0.0) -> float:
        """The output with these steady volts at the connector."""
        entry = self.ahead.rest + self.ahead.step[-1] * input_offset if self.ahead else input_offset
        return float(self.gains(np.zeros(1))[0].real @ [entry, *(source.volts for source in self.sources)])

    def ripple_gain(self, frequency: float, of_opamps: float) -> complex:
        """From the positive supply to the output. Half of it reaches a trimmer's wiper."""
        shares = [of_opamps if each.kind == "op_amp" else each.is_trimmer / 2 for each in self.sources]
        return complex(self.gains(np.array([frequency]))[0, 1:] @ shares)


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
    entry = next((block.nodes[-1] for block in lane.filter if block.kind == "own_filter"), "in")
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
            column = count + 1 + sources.index(element)
            for own, other, sign in ((ends[0], ends[1], 1), (ends[1], ends[0], -1)):
                network[own, own] += 1 / element.value
                network[own, other] -= 1 / element.value
                driven[own, column] = sign / element.value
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
    change, nodes = (
        direct + slopes @ solved,
        {node: solved[row] for node, row in index.items() if isinstance(node, str)},
    )
    states = np.eye(count, solved.shape[1])
    nodes |= {each.name: row for each, row in zip(stateful, states, strict=True) if each.kind == "op_amp"}
    return System(change[:, :count], change[:, count:], nodes, lane.output, tuple(sources), lane.own_filter)


def _elements(circuit: Circuit, lane: Lane) -> Iterator[_Element]:
    for block in (block for block in lane.filter if block.kind != "own_filter"):
        for element in block.elements:
            name = f"{block.name}.{element.name}"
            value = circuit.values[name]
            if element.kind == "trimmer":
                yield _Element(name, "resistor", (element.nodes[0], "0"), TRIMMER.resistance / 4, value)
            else:
                yield _Element(name, element.kind, element.nodes, value, value * (element.kind == "op_amp"))
            if element.kind == "capacitor":
                ohms, farads = absorption(circuit, block.values[element.name])
                yield _Element(f"{name}'s dielectric", "resistor", (element.nodes[0], name), ohms)
                yield _Element(f"{name}'s soak", "capacitor", (name, element.nodes[1]), farads)
