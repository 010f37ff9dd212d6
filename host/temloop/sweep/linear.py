"""A drawn board as a machine that the model engine can play, with no ngspice.

The kernel comes from nodal analysis of the blocks' own netlists, with one-pole op-amps. The trigger's
levels, leak, offset and dead time come from its parts. Clipping and slewing are left out.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_lsq_spline
from scipy.linalg import expm

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.parts import Block, block_pins, block_text
from tem_circuits.spec import Build, OpAmp
from temloop.model.errors import InputError
from temloop.model.kernels import SPLINE_DEGREE, Fitted, Kernel
from temloop.model.machine import Channel, Machine
from temloop.model.records import Floats
from temloop.model.triggers import Crossing, IntegrateAndFire, Trigger

KNOTS_PER_T = 12
MOST_KNOTS = 6000
SAMPLES_A_KNOT = 4
# Towards the start, where fast poles act, the knots' spacing is halved this often, a few knots at a time.
HALVINGS, KNOTS_A_HALVING = 6, 3
# The kernel ends this many of the slowest time constants after the delays.
TAIL_TIME_CONSTANTS = 16.0
_ELEMENT = re.compile(r"^X?([RCU]\d) (.+?) (?:\{|tem_opamp)", re.MULTILINE)


class _Element(NamedTuple):
    """A resistor, a capacitor or an op-amp, by its letter. An op-amp's value is its offset."""

    letter: str
    nodes: tuple[str, ...]
    value: float


class _Filter(NamedTuple):
    """x' = a·x + b·input and output = c·x, about the state in which the output is `rest` volts."""

    a: Floats
    b: Floats
    c: Floats
    rest: float


def drawn_machine(machine: Machine, circuit: Circuit) -> Machine:
    """What `circuit`, which was designed for `machine`, does with its parts' real values."""
    if circuit.build.own_filters:
        raise InputError("only ngspice can play a filter from a SPICE file")
    drawn = {part.name: part.value for part in circuit.parts}
    channels = []
    for channel, lane in zip(machine.channels, circuit.lanes, strict=True):
        trigger_begins = f"{lane.name}.{'reference' if lane.reference else 'integrator'}"
        blocks = takewhile(lambda block: block.name != trigger_begins, lane.blocks)  # noqa: B023
        elements = [element for block in blocks for element in _elements(block, drawn)]
        system = _analyse(elements, lane.output, circuit.build.opamp)
        kernel = _kernel(system, channel.kernel, circuit.input_scale / lane.gain)
        channels.append(Channel(kernel, _trigger(lane, circuit.build, drawn, system.rest)))
    return replace(machine, channels=tuple(channels))


def _elements(block: Block, drawn: Mapping[str, float]) -> Iterator[_Element]:
    pins = dict(zip(block_pins(block.kind), block.nodes, strict=True)) | {"0": "0"}
    for part, nodes in _ELEMENT.findall(block_text(block.kind)):
        named = tuple(pins.get(node, f"{block.name}.{node}") for node in nodes.split())
        yield _Element(part[0], named, drawn[f"{block.name}.{part}"])


def _analyse(elements: Sequence[_Element], output: str, opamp: OpAmp) -> _Filter:
    """Each capacitor's voltage and each op-amp's pole is a state. Given those, the rest is resistive."""
    stateful = [element for element in elements if element.letter != "R"]
    count = len(stateful)
    # The unknowns are each node's voltage, and the current in each capacitor.
    index: dict[object, int] = defaultdict(lambda: len(index), {"0": 0, "in": 1})
    size = len({node for element in elements for node in element.nodes} | {"0"})
    size += sum(element.letter == "C" for element in elements)
    network, driven = np.zeros((size, size)), np.zeros((size, count + 1))
    slopes, a, offsets = np.zeros((count, size)), np.zeros((count, count)), np.zeros(count)
    for letter, nodes, value in elements:
        if letter == "R":
            ends = [index[node] for node in nodes]
            network[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / value
    speed = 2 * math.pi * opamp.gain_bandwidth
    for state, (letter, nodes, value) in enumerate(stateful):
        ends = [index[node] for node in nodes]
        if letter == "C":
            current = index[state]
            network[ends, current] = network[current, ends] = (1, -1)
            driven[current, state] = 1
            slopes[state, current] = 1 / value
        else:
            network[ends[2], ends[2]] += 1 / opamp.output_resistance
            driven[ends[2], state] = 1 / opamp.output_resistance
            slopes[state, ends[:2]] = (speed, -speed)
            a[state, state], offsets[state] = -speed / opamp.gain, speed * value
    # Ground and the input are held.
    network[:2], driven[:2] = np.eye(size)[:2], 0
    driven[1, count] = 1
    solved = np.linalg.solve(network, driven)
    a += slopes @ solved[:, :count]
    c = np.asarray(solved[index[output], :count], float)
    return _Filter(a, slopes @ solved[:, count], c, float(-c @ np.linalg.solve(a, offsets)))


def _kernel(system: _Filter, nominal: Kernel, scale: float) -> Fitted:
    """The impulse response; for a kernel with `derivative`, the step response less its final value."""
    time_scale, order = nominal.time_scale, getattr(nominal, "order", 0)
    slowest = -np.linalg.eigvals(system.a).real.max()
    if slowest <= 0:
        raise InputError("the drawn filter is unstable")
    count = min(math.ceil(KNOTS_PER_T * (order + TAIL_TIME_CONSTANTS / (slowest * time_scale))), MOST_KNOTS)
    halved = np.repeat(0.5 ** np.arange(HALVINGS, 0, -1), KNOTS_A_HALVING)
    widths = np.append(halved, np.ones(count)) * time_scale / KNOTS_PER_T
    steps = np.repeat(widths / SAMPLES_A_KNOT, SAMPLES_A_KNOT)
    advance = {step: expm(system.a * step) for step in set(steps)}
    state = np.linalg.solve(system.a, system.b) if nominal.derivative else system.b
    values = np.empty(len(steps))
    for sample, step in enumerate(steps):
        state = advance[step] @ state
        values[sample] = scale * (system.c @ state)
    time = np.cumsum(steps)
    knots = np.append(0, time[SAMPLES_A_KNOT - 1 :: SAMPLES_A_KNOT])
    coefficients = make_lsq_spline(time, values, np.pad(knots, SPLINE_DEGREE, "edge"), SPLINE_DEGREE).c
    # A kernel that jumps has no derivative, so leave no jump that the design doesn't have.
    coefficients[-1] = 0
    if 0 not in nominal.shape().jumps():
        coefficients[0] = 0
    return Fitted(tuple(knots), tuple(coefficients), 0.0, time_scale, derivative=nominal.derivative)


def _trigger(lane: Lane, build: Build, drawn: Mapping[str, float], rest: float) -> Trigger:
    def value(part: str) -> float:
        return drawn[f"{lane.name}.{part}"]

    def ratio(divider: str) -> float:
        return value(f"{divider}.R2") / (value(f"{divider}.R1") + value(f"{divider}.R2"))

    if sine := lane.reference:
        return Crossing(
            sine.amplitude * ratio("reference") / lane.gain,
            sine.frequency,
            phase=sine.phase - math.pi / 2,
            offset=(rest + value("above.U1")) / lane.gain,
        )
    # The integrator inverts. It starts from its offset and the charge that the switch leaves.
    capacitance, offset = value("integrator.C1"), value("integrator.U1")
    start = offset + build.reset.charge_injection / capacitance
    per_volt = value("integrator.R1") * capacitance / lane.gain
    return IntegrateAndFire(
        (build.supply * ratio("low_level") - value("up.U1") + start) * per_volt,
        negative_threshold=(build.supply * ratio("high_level") - value("down.U1") - start) * per_volt,
        dead_time=value("reset.width") + build.comparator.delay,
        offset=(rest - offset) / lane.gain,
        leak=1 / (value("integrator.R2") * capacitance),
    )
