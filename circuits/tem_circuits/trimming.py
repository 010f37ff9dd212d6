"""Set the trimmers, as the bring-up steps do: with the source connected and at rest."""

from dataclasses import replace

import numpy as np

from tem_circuits.circuit import Circuit
from tem_circuits.linear import analyse
from tem_circuits.spec import Surroundings


def trimmed(circuit: Circuit, source_offset: float) -> Circuit:
    """Each turns until its lane's `nulled` node is at 0 V, or to its end. Its drawn value is the miss."""
    exact = tuple(replace(part, value=0.0) if part.name.endswith(".RV1") else part for part in circuit.parts)
    cold, settings = replace(circuit, parts=exact, surroundings=Surroundings(), trims={}), {}
    for lane in (lane for lane in circuit.lanes if lane.nulled):
        system, name = analyse(cold, lane).at(lane.nulled), f"{lane.name}.trim.RV1"
        wanted = -system.rest(source_offset) / system.steady_gain(name)
        settings[name] = float(np.clip(wanted, -circuit.build.supply, circuit.build.supply))
    return replace(circuit, trims=settings)
