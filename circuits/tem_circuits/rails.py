"""How far each op-amp of a filter swings, and what its rails then take from the filter's output."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.levels import Complexes, Probe
from tem_circuits.linear import System, analyse
from tem_circuits.ngspice import Floats
from tem_circuits.simulation import Clipping
from tem_circuits.spec import Filter


class Swing(NamedTuple):
    """Behind an op-amp's output resistance, on the worst board: the largest offset, signal and slope."""

    part: str
    offset: float
    signal: float
    slope: float


class Clipped(NamedTuple):
    """The `volts` that the rails add to the linear filter's output."""

    time: Floats
    volts: Floats
    clipping: tuple[Clipping, ...]


def swings(circuit: Circuit, lane: Lane, time: Floats, volts: Floats) -> list[Swing]:
    """For this input, in the surroundings that the board was designed for."""
    around, system = circuit.build.expected, analyse(circuit, lane)
    probe = _probe(circuit, time, volts)
    transfer, parts = _transfers(system, probe), {part.name: part for part in circuit.parts}
    sources = [parts[each.name] for each in system.sources if each.kind == "op_amp" or each.is_trimmer]
    columns = [0, *(system.column(part.name) for part in sources)]
    entry = system.ahead.step[-1] if system.ahead else 1.0
    steady = np.array([abs(entry * around.source_offset), *(part.spread for part in sources)])
    drifting = [abs(entry * around.source_drift), *(part.drift_std * around.most_degrees for part in sources)]
    found = []
    for name in system.opamps:
        gains = left = system.at(name).gains(np.zeros(1))[0, columns].real
        if lane.nulled:
            trimmer = columns.index(system.column(f"{lane.name}.trim.RV1"))
            nulled = system.at(lane.nulled).gains(np.zeros(1))[0, columns].real
            left = gains - gains[trimmer] * nulled / nulled[trimmer]
            left[trimmer] = gains[trimmer]
        whole = transfer(name, 0)
        signal = probe.response(whole)
        offset = np.abs(left) @ steady + np.abs(gains) @ drifting + abs(whole[-1]) * around.hum
        found.append(
            Swing(
                name,
                float(offset),
                float(np.abs(signal).max()),
                float(np.abs(np.diff(signal)).max() / probe.time[1]),
            )
        )
    return found


def clipped(circuit: Circuit, lane: Lane, time: Floats, volts: Floats) -> Clipped:
    """Stage by stage, an error at the op-amp's input takes away what its output can't give.

    That is exact for an amplifier, and rough for an op-amp inside a loop with memory.
    """
    system, probe = analyse(circuit, lane), _probe(circuit, time, volts)
    transfer, start = _transfers(system, probe), circuit.surroundings.input_offset + float(volts[0])
    outputs = {
        node: probe.response(transfer(node, 0)) + system.at(node).rest(start)
        for node in (*system.opamps, lane.output)
    }
    linear, clipping = outputs[lane.output], []
    for name in system.opamps:
        excess = outputs[name].clip(*circuit.build.rails) - outputs[name]
        if len(when := probe.time[excess != 0]):
            clipping.append(Clipping(name, float(when[0]), float(when[-1])))
            error, column = probe.with_samples(excess), system.column(name)
            outputs = {
                node: value + error.response(transfer(node, column) / transfer(name, column))
                for node, value in outputs.items()
            }
    return Clipped(probe.time, outputs[lane.output] - linear, tuple(clipping))


def _probe(circuit: Circuit, time: Floats, volts: Floats) -> Probe:
    return Probe.of(time, volts, Filter(circuit.time_scale), circuit.build.expected.mains)


def _transfers(system: System, probe: Probe) -> Callable[[str, int], Complexes]:
    """To a node from a column of u, as partial fractions: a solve for each of so many s would be slow."""
    poles, modes = np.linalg.eig(system.a)
    driven = np.linalg.solve(modes, system.b)
    ahead = probe.transfer_of(system.ahead.lags, system.ahead.step) if system.ahead else 1.0

    def transfer(node: str, column: int) -> Complexes:
        seen = system.at(node)
        residues = (seen.c @ modes) * driven[:, column]
        total = sum(
            (residue / (probe.s - pole) for residue, pole in zip(residues, poles, strict=True)),
            seen.d[column],
        )
        return np.asarray(total * (1.0 if column else ahead), complex)

    return transfer
