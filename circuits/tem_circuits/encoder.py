"""A user's subcircuit as the whole encoder. It is a black box: volts go in, and its edges are timed."""

from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from tem_circuits import sources
from tem_circuits.errors import DesignError
from tem_circuits.ngspice import Floats, Job, run_job
from tem_circuits.simulation import TRACE_STEP, Stretch, crossings
from tem_circuits.spec import Solver, Surroundings
from tem_circuits.vendor import Subcircuit

# The polarity of a spike when an output rises, and when it falls; 0 for none.
OUTPUTS = {"up": (1, 0), "down": (-1, 0), "level": (1, -1)}
NODES = {"in": "in", "v+": "vpos", "v-": "vneg", "gnd": "0"} | {role: f"tem_{role}" for role in OUTPUTS}
# SPICE's own, at which models are stated.
USUAL_CELSIUS = 27.0
# A trace keeps the steps in which an output passes a multiple of this share of its swing.
VISIBLE_MOVE = 0.2


@dataclass(frozen=True, kw_only=True)
class Encoder:
    """Its input gets `input_level` volts, and `input_scale` for each unit of the stimulus.

    lead: how long it runs before the stimulus's time 0, to get over its start.
    """

    impedance: ClassVar[float] = 1e4  # a guess, for the solver's last resorts

    model: Subcircuit
    parameters: Mapping[str, float]
    input_level: float
    input_scale: float
    logic_threshold: float
    time_scale: float
    solver: Solver
    lead: float = 0.0
    surroundings: Surroundings = field(default_factory=Surroundings)

    def __post_init__(self) -> None:
        model = self.model
        for name in self.parameters:
            if name.lower() not in model.parameters:
                raise DesignError(
                    f"{model.path}: {model.subcircuit} has no parameter {name!r}. Its .subckt line declares "
                    f"{', '.join(model.parameters) or 'none: add them there, as in `params: r=10k`'}"
                )

    @property
    def models(self) -> list[Subcircuit]:
        return [self.model]

    @property
    def outputs(self) -> list[str]:
        return [role for role in OUTPUTS if role in self.model.pins]

    def with_solver(self, solver: Solver) -> Self:
        return replace(self, solver=solver)


def write_encoder_deck(encoder: Encoder, time: Floats, volts: Floats, *, seed: int) -> str:
    """For plain ngspice, with the input as a PWL source."""
    saved = " ".join(f"v({NODES[role]})" for role in ("in", *encoder.outputs))
    ending = [f".save {saved}", f".meas tran peak max v({NODES[encoder.outputs[0]]})"]
    time, volts = _with_lead(encoder, time, volts)
    return _deck(encoder, float(time[-1]), seed, sources.pwl(time, volts), ending)


def run_encoder(
    encoder: Encoder, time: Floats, volts: Floats, *, seed: int
) -> Generator[Stretch, None, None]:
    """Simulate playable corners, and yield the results while ngspice runs. The seed draws the hum's phase."""
    time, volts = _with_lead(encoder, time, volts)
    roles, solver = ("in", *encoder.outputs), encoder.solver
    deck = _deck(encoder, float(time[-1]), seed, "external", [".save none"])
    nodes = tuple(NODES[role] for role in roles)
    last = np.empty((0, 1 + len(nodes)))
    with closing(
        run_job(Job(deck, time, volts, nodes, solver.max_step, solver.timeout, encoder.model.pspice))
    ) as batches:
        for batch in batches:
            rows, last = np.concatenate([last, batch]), batch[-1:]
            steps, pins = rows[:, 0] - encoder.lead, rows[:, 2:]
            edges = _edges(encoder, steps, pins)
            kept = np.diff(steps // (TRACE_STEP * encoder.time_scale), prepend=-np.inf) > 0
            swing = np.maximum(np.ptp(pins, axis=0), abs(encoder.logic_threshold)) + 1e-9
            moves = np.diff(np.round(pins / (VISIBLE_MOVE * swing)), axis=0).any(axis=1)
            kept[1:] |= moves
            kept[:-1] |= moves
            kept[: len(rows) - len(batch)] = False
            kept &= steps >= 0
            traces = {
                f"pin.{role}": np.stack([steps[kept], rows[kept, at]]) for at, role in enumerate(roles, 1)
            }
            polarity = edges[:, 1].astype(np.int64)
            yield Stretch(
                max(float(steps[-1]), 0.0), edges[:, 0], 0 * polarity, polarity, (), traces, len(batch)
            )


def _with_lead(encoder: Encoder, time: Floats, volts: Floats) -> tuple[Floats, Floats]:
    if not encoder.lead:
        return time, volts
    return np.append(0, time + encoder.lead), np.append(volts[0], volts)


def _edges(encoder: Encoder, steps: Floats, pins: Floats) -> Floats:
    """Rows of (time, polarity), in order, from the stimulus's time 0 on."""
    found = [np.empty((0, 2))]
    for role, volts in zip(encoder.outputs, pins.T, strict=True):
        for way, polarity in zip((1, -1), OUTPUTS[role], strict=True):
            if polarity:
                time = crossings(steps, way * (volts - encoder.logic_threshold))[1]
                found.append(np.column_stack([time, np.full(len(time), polarity)]))
    edges = np.concatenate(found)
    edges = edges[np.argsort(edges[:, 0], kind="stable")]
    return edges[edges[:, 0] >= 0]


def _deck(encoder: Encoder, duration: float, seed: int, signal: str, ending: list[str]) -> str:
    model, solver, around = encoder.model, encoder.solver, encoder.surroundings
    wired = [NODES.get(role, f"tem_open{index}") for index, role in enumerate(model.pins)]
    values = "".join(f" {name}={value!r}" for name, value in encoder.parameters.items())
    around = replace(around, source_offset=around.source_offset + encoder.input_level)
    rails = {"vpos": model.supplies[1], "vneg": model.supplies[0]}
    celsius = USUAL_CELSIUS + around.temperature_step
    lines = [
        f"* temloop: the encoder {model.subcircuit}, from {model.path.name!a}",
        f"* Run: ngspice -b {'-D ngbehavior=psa ' * model.pspice}deck.cir",
        f"* Edges are timed at {encoder.logic_threshold:g} V. The stimulus starts at {encoder.lead!r} s.",
        "",
        model.text,
        f"Xencoder {' '.join(wired)} {model.subcircuit}{values and ' params:' + values}",
        *(f"R{node} {node} 0 1T" for node in wired if node.startswith("tem_")),
        "",
        f".options {solver.options} reltol={solver.reltol:g} temp={celsius:g} noinit",
        solver.analysis(duration),
        *sources.bench(rails, around, solver.soft_start, signal, seed, encoder.time_scale),
        *ending,
        ".end",
    ]
    return "\n".join(lines) + "\n"
