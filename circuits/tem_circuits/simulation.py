"""Volts in, logic edges out."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tem_circuits.circuit import Circuit
from tem_circuits.deck import LOGIC_HIGH, logic_nodes, models, needs_pspice, traced_nodes, write_worker_deck
from tem_circuits.errors import DesignError, RunError
from tem_circuits.ngspice import Floats, Job, run_job

# Limits of one run, in units of T and in corners of the stimulus: about an hour of solver time.
MOST_DURATION = 1e5
MOST_CORNERS = 20_000_000
# In units of T: the least time between two corners, and between two samples of a trace.
LEAST_CORNER_GAP = 1e-6
TRACE_STEP = 2e-3
# After a corner, ngspice takes one first-order step, a tenth as long as the last. That can misjudge a narrow
# pulse's area by 0.2 %. So each steep line gets a second corner this share of the way along it.
LEAD_IN = 1 / 16
# A line is steep if it has this share of the steepest one's slope.
STEEP_SHARE = 0.02
# An op-amp is clipping when it is this share of the way to its rail.
CLIPPED_SHARE = 0.995


@dataclass(frozen=True)
class Clipping:
    """The first and last time at which an op-amp's output was at a rail."""

    part: str
    start: float
    end: float

    def __str__(self) -> str:
        return f"{self.part} clipped at a rail between {self.start:.6g} s and {self.end:.6g} s"


@dataclass(frozen=True, eq=False)
class Stretch:
    """The part of a run that ends at `until`: its spikes in order, its clipping, and thinned traces."""

    until: float
    time: Floats
    channel: NDArray[np.int64]
    polarity: NDArray[np.int64]
    clipping: tuple[Clipping, ...]
    trace_time: Floats
    traces: dict[str, Floats]


def playable(circuit: Circuit, time: Floats, value: Floats) -> tuple[Floats, Floats]:
    """The corners of the input in volts, from time 0 and strictly increasing."""
    scale = circuit.build.time_scale
    if not (
        len(time) and np.isfinite(time).all() and np.isfinite(value).all() and (np.diff(time) >= 0).all()
    ):
        raise DesignError("the stimulus needs finite samples in order of time")
    if not 0 < time[-1] <= MOST_DURATION * scale or len(time) > MOST_CORNERS:
        raise DesignError(
            f"the stimulus has {len(time)} samples and ends at {time[-1] / scale:.3g} T. ngspice takes up to "
            f"{MOST_CORNERS} samples, ending between 0 and {MOST_DURATION:g} T"
        )
    later = time > 0
    time, value = np.append(0, time[later]), np.append(np.interp(0, time, value), value[later])
    bends = np.concatenate([[True], (value[1:-1] != value[:-2]) | (value[1:-1] != value[2:]), [True]])
    time, value = time[bends], value[bends]
    # A jump, given as two samples at one time, becomes a very short ramp.
    gaps = LEAST_CORNER_GAP * scale * np.arange(len(time))
    earliest = np.maximum.accumulate(time - gaps)
    time = np.where(earliest > time - gaps, earliest + gaps, time)
    slopes = np.abs(np.diff(value) / np.diff(time))
    steep = (slopes > STEEP_SHARE * slopes.max()) & (LEAD_IN * np.diff(time) > LEAST_CORNER_GAP * scale)
    corners = np.union1d(time, (time[:-1] + LEAD_IN * np.diff(time))[steep])
    return corners, circuit.input_scale * np.interp(corners, time, value)


def run_circuit(
    circuit: Circuit, time: Floats, volts: Floats, *, seed: int
) -> Generator[Stretch, None, None]:
    """Simulate playable corners, and yield the results while ngspice runs. The seed draws the noise."""
    logic, traced = logic_nodes(circuit), traced_nodes(circuit)
    outputs = {
        f"{block.name}.{part}": node
        for block in circuit.blocks
        if block.kind != "detector"
        for part, node in block.amplifiers.items()
    }
    resets = {index: f"{lane.name}_reset" for index, lane in enumerate(circuit.lanes) if not lane.reference}
    nodes = tuple(dict.fromkeys([*logic, *resets.values(), *traced.values(), *outputs.values()]))
    low, high = (CLIPPED_SHARE * rail for rail in circuit.build.rails)
    last = np.empty((0, 1 + len(nodes)))
    with closing(_run(circuit, time, volts, nodes, seed)) as batches:
        for batch in batches:
            rows, last = np.concatenate([last, batch]), batch[-1:]
            steps, columns = rows[:, 0], dict(zip(nodes, rows[:, 1:].T, strict=True))
            spikes = np.concatenate(
                [_edges(steps, columns[node], *meaning) for node, meaning in logic.items()]
            )
            # The reset switch's glitch can make a comparator chatter. As on a board, the reset blanks that.
            for channel, node in resets.items():
                blanked = np.interp(spikes[:, 0], steps, columns[node]) > LOGIC_HIGH / 2
                spikes = spikes[~blanked | (spikes[:, 1] != channel)]
            spikes = spikes[np.argsort(spikes[:, 0], kind="stable")]
            clipped = {
                part: steps[(columns[node] < low) | (columns[node] > high)] for part, node in outputs.items()
            }
            # Keep the first step in each slot, and each step next to an edge.
            kept = np.diff(steps // (TRACE_STEP * circuit.build.time_scale), prepend=-1) > 0
            kept[np.searchsorted(steps, spikes[:, 0])] = True
            kept[: len(rows) - len(batch)] = False
            yield Stretch(
                float(steps[-1]),
                spikes[:, 0],
                spikes[:, 1].astype(np.int64),
                spikes[:, 2].astype(np.int64),
                tuple(
                    Clipping(part, float(when[0]), float(when[-1]))
                    for part, when in clipped.items()
                    if len(when)
                ),
                steps[kept],
                {name: columns[node][kept] for name, node in traced.items()},
            )


def record_node(circuit: Circuit, time: Floats, value: Floats, node: str) -> tuple[Floats, Floats]:
    """The time and one node's voltage at every step of a run."""
    rows = np.concatenate(list(_run(circuit, *playable(circuit, time, value), (node,), 0)))
    return rows[:, 0], rows[:, 1]


def _run(
    circuit: Circuit, time: Floats, volts: Floats, nodes: tuple[str, ...], seed: int
) -> Generator[Floats, None, None]:
    deck, solver = write_worker_deck(circuit, float(time[-1]), seed=seed), circuit.build.solver
    pspice = needs_pspice(circuit.build)
    try:
        yield from run_job(Job(deck, time, volts, nodes, solver.max_step, solver.timeout, pspice))
    except RunError as error:
        if not (files := sorted({str(model.path) for model in models(circuit.build)})):
            raise
        advice = "" if pspice else ', and set dialect = "pspice" if one was written for PSpice'
        raise RunError(
            f"{error}\nThe deck holds models from {', '.join(files)}. Check their pins{advice}"
        ) from None


def _edges(steps: Floats, volts: Floats, channel: int, rising: int, falling: int) -> Floats:
    """Rows of (time, channel, polarity), interpolated where a comparator's output passes half way."""
    excess = volts - LOGIC_HIGH / 2
    before = np.flatnonzero(np.diff(excess > 0))
    share = excess[before] / (excess[before] - excess[before + 1])
    time = steps[before] + share * (steps[before + 1] - steps[before])
    polarity = np.where(excess[before] > 0, falling, rising)
    return np.column_stack([time, np.full(len(time), channel), polarity]).compress(polarity != 0, axis=0)
