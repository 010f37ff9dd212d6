"""Volts in, and out come the edges at the board's pins."""

from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tem_circuits.circuit import Circuit
from tem_circuits.deck import needs_pspice, part_noise, traced_nodes, write_worker_deck
from tem_circuits.errors import DesignError, RunError
from tem_circuits.ngspice import Floats, Job, run_job
from tem_circuits.solving import Simulated

# Limits of one run, in units of T and in corners of the stimulus: about an hour of solver time.
MOST_DURATION = 1e5
MOST_CORNERS = 20_000_000
# In units of T: the least time between two corners, and between two samples of a trace.
LEAST_CORNER_GAP = 1e-6
TRACE_STEP = 2e-3
# After a corner, ngspice takes one first-order step, a tenth as long as the last. That can misjudge a narrow
# pulse's area by 0.2 %. So each steep line gets a second corner this share of the way along it.
LEAD_IN = 1 / 32
# A line is steep if it has this share of the steepest one's slope.
STEEP_SHARE = 0.02
# An op-amp is clipping when it is this share of the way to its rail, which a load keeps it from reaching.
CLIPPED_SHARE = 0.96

# By name, a row of times over a row of volts.
Traces = dict[str, Floats]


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
    """A run's next spikes, in order up to `until`, with one channel's next clipping and thinned traces."""

    until: float
    time: Floats
    channel: NDArray[np.int64]
    polarity: NDArray[np.int64]
    clipping: tuple[Clipping, ...]
    traces: Traces
    steps: int = 0  # that the solver took, if they were counted


def check_stimulus(time: Floats, value: Floats, scale: float) -> None:
    """Refuse what ngspice can't play on a board whose T is `scale`."""
    if not (
        len(time) and np.isfinite(time).all() and np.isfinite(value).all() and (np.diff(time) >= 0).all()
    ):
        raise DesignError("the stimulus needs finite samples in order of time")
    if not 0 < time[-1] <= MOST_DURATION * scale or len(time) > MOST_CORNERS:
        raise DesignError(
            f"the stimulus has {len(time)} samples and ends at {time[-1] / scale:.3g} T. ngspice takes up to "
            f"{MOST_CORNERS} samples, ending between 0 and {MOST_DURATION:g} T"
        )


def playable(circuit: Simulated, time: Floats, value: Floats) -> tuple[Floats, Floats]:
    """The corners of the input in volts, from time 0 and strictly increasing."""
    scale = circuit.time_scale
    check_stimulus(time, value, scale)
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
    """Simulate playable corners, and yield the results while ngspice runs. The seed draws the noise.

    Channels share only the input, so each gets a process, and none pays for another's short steps.
    """
    with ExitStack() as stack:
        runs = {
            channel: stack.enter_context(
                closing(_run_lane(replace(circuit, lanes=(lane,)), time, volts, seed))
            )
            for channel, lane in enumerate(circuit.lanes)
        }
        reached = dict.fromkeys(runs, 0.0)
        waiting = np.empty((0, 3))
        while runs:
            channel = min(runs, key=reached.__getitem__)
            if (result := next(runs[channel], None)) is None:
                del runs[channel]
                continue
            reached[channel], edges, clipping, traces = result
            waiting = np.concatenate([waiting, np.insert(edges, 1, channel, axis=1)])
            waiting = waiting[np.argsort(waiting[:, 0], kind="stable")]
            until = min(reached.values())
            ready, waiting = np.split(waiting, [np.searchsorted(waiting[:, 0], until, "right")])
            channels, polarities = ready[:, 1:].astype(np.int64).T
            yield Stretch(until, ready[:, 0], channels, polarities, clipping, traces)


def _run_lane(
    circuit: Circuit, time: Floats, volts: Floats, seed: int
) -> Generator[tuple[float, Floats, tuple[Clipping, ...], Traces], None, None]:
    """For a circuit of one lane, yield the time reached, rows of (time, polarity), clipping and traces."""
    (lane,) = circuit.lanes
    traced, pins = traced_nodes(circuit), (f"{lane.name}_spike", f"{lane.name}_polarity")
    outputs = {
        f"{block.name}.{element.name}": element.nodes[-1]
        for block in lane.blocks
        for element in block.elements
        if element.kind == "op_amp"
    }
    nodes = tuple(dict.fromkeys([*pins, *traced.values(), *outputs.values()]))
    low, high = (CLIPPED_SHARE * rail for rail in circuit.build.rails)
    lowest, highest = np.add(
        circuit.build.rails, np.array([-1, 1]) * (circuit.build.chips.opamp.headroom + 1)
    )
    powered = 2 * circuit.build.solver.soft_start
    last = np.empty((0, 1 + len(nodes)))
    with closing(record_nodes(circuit, time, volts, nodes, seed)) as batches:
        for batch in batches:
            rows, last = np.concatenate([last, batch]), batch[-1:]
            steps, columns = rows[:, 0], dict(zip(nodes, rows[:, 1:].T, strict=True))
            if not steps[0] and any(not lowest < columns[node][0] < highest for node in outputs.values()):
                raise RunError("ngspice converged on a start with an op-amp's output beyond its supplies")
            edges = _edges(circuit.build.logic, steps, *(columns[pin] for pin in pins))
            clipping = tuple(
                Clipping(part, float(when[0]), float(when[-1]))
                for part, node in outputs.items()
                if len(when := steps[((columns[node] < low) | (columns[node] > high)) & (steps > powered)])
            )
            # Keep the first step in each slot, and the step after each edge.
            kept = np.diff(steps // (TRACE_STEP * circuit.build.time_scale), prepend=-1) > 0
            kept[np.searchsorted(steps, edges[:, 0])] = True
            kept[: len(rows) - len(batch)] = False
            traces = {name: np.stack([steps[kept], columns[node][kept]]) for name, node in traced.items()}
            yield float(steps[-1]), edges, clipping, traces


def record_node(circuit: Circuit, time: Floats, value: Floats, node: str) -> tuple[Floats, Floats]:
    """The time and one node's voltage at every step of a run."""
    rows = np.concatenate(list(record_nodes(circuit, *playable(circuit, time, value), (node,), 0)))
    return rows[:, 0], rows[:, 1]


def record_nodes(
    circuit: Circuit, time: Floats, volts: Floats, nodes: tuple[str, ...], seed: int
) -> Generator[Floats, None, None]:
    """Yield rows of (time, *nodes) for playable corners, while ngspice runs."""
    solver, duration = circuit.build.solver, float(time[-1])
    deck, noise = write_worker_deck(circuit, duration, seed=seed), part_noise(circuit, duration, seed)
    pspice = needs_pspice(circuit.build)
    return run_job(Job(deck, time, volts, nodes, solver.max_step, solver.timeout, pspice, noise))


def crossings(steps: Floats, excess: Floats) -> tuple[NDArray[np.int64], Floats]:
    """The step after each rise of `excess` through 0, and the rise's time."""
    before = np.flatnonzero((excess[:-1] <= 0) & (excess[1:] > 0))
    share = excess[before] / (excess[before] - excess[before + 1])
    return before + 1, steps[before] + share * (steps[before + 1] - steps[before])


def _edges(logic: float, steps: Floats, spike: Floats, polarity: Floats) -> Floats:
    """Rows of (time, polarity) for every rise of the spike pin through half the supply."""
    after, time = crossings(steps, spike - logic / 2)
    return np.column_stack([time, np.where(polarity[after] > logic / 2, 1, -1)])
