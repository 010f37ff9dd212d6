"""A drawn board: its blocks, the values that its parts really have, and where its signals are."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

from tem_circuits.ngspice import Floats
from tem_circuits.parts import Part
from tem_circuits.spec import Build, Solver, Surroundings
from tem_circuits.templates import Block
from tem_circuits.vendor import Subcircuit

# A lane's connector, after its pin 1, which is ground.
OUTPUTS = ("spike", "polarity", "up", "down")


@dataclass(frozen=True)
class Sine:
    """A generator of amplitude·sin(2π·frequency·t + phase) volts."""

    amplitude: float
    frequency: float
    phase: float


class Measured(NamedTuple):
    """A user's filter: its response to a step of 1 V at even `lags`, and its output at rest.

    misfit: how far its response to the largest stimulus is from linear, as a share of the peak.
    """

    lags: Floats
    step: Floats
    rest: float
    misfit: float


class Design(Protocol):
    def as_built(self, circuit: "Circuit", lane: "Lane", rest: float) -> dict[str, float]:
        """The trigger's values with the drawn parts, by the host's names and with its level first.

        `rest` is the filter's output with no input, in volts.
        """


@dataclass(frozen=True, kw_only=True)
class Lane:
    """One channel of a board. Its nodes are named `name`_spike, `name`_integrator and so on.

    design: the trigger that was asked for.
    output: the filter's output node, and `gain` the volts there for each unit of the nominal filter's.
    watched: the node that the comparators watch, and `volts` those there for each unit of the trip level.
    inner: the node inside the trigger that is worth plotting, less the lane's name.
    noise: the stated rms error of the trip level, in volts.
    input_resistance: the trigger's, which with its op-amp adds noise to the filter's. 0 if it has neither.
    feed_resistance: through which a trip level feeds its bias, if it has one.
    generator: one that the trigger needs, off the board.
    expected: the steady volts at some of its test points, by node.
    nulled: the node that its trimmer brings to 0 V, if it has one.
    """

    name: str
    filter: tuple[Block, ...]
    trigger: tuple[Block, ...] = ()
    design: Design
    output: str
    gain: float = 1.0
    watched: str = ""
    volts: float = 1.0
    inner: str = "integrator"
    noise: float = 0.0
    input_resistance: float = 0.0
    feed_resistance: float = 0.0
    generator: Sine | None = None
    expected: Mapping[str, float] = field(default_factory=dict)
    nulled: str = ""
    own_filter: Measured | None = None

    @property
    def blocks(self) -> tuple[Block, ...]:
        return *self.filter, *self.trigger


@dataclass(frozen=True)
class Circuit:
    """A board with every part drawn. Its input gets `input_scale` volts for each unit of the stimulus.

    common: the blocks that all lanes share.
    span: how long the noise and the temperature's ramp last, if a run is only the start of that.
    trims: the volts that each trimmer is set to, by its name.
    notes: for whoever builds it.
    """

    build: Build
    common: tuple[Block, ...]
    lanes: tuple[Lane, ...]
    parts: tuple[Part, ...]
    surroundings: Surroundings = field(default_factory=Surroundings)
    span: float = 0.0
    trims: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def input_scale(self) -> float:
        return self.build.input_scale

    @property
    def blocks(self) -> tuple[Block, ...]:
        return *self.common, *(block for lane in self.lanes for block in lane.blocks)

    @property
    def solver(self) -> Solver:
        return self.build.solver

    @property
    def time_scale(self) -> float:
        return self.build.time_scale

    @property
    def impedance(self) -> float:
        return self.build.impedance

    @property
    def models(self) -> list[Subcircuit]:
        return self.build.models

    def with_solver(self, solver: Solver) -> Self:
        return replace(self, build=replace(self.build, solver=solver))

    @cached_property
    def values(self) -> dict[str, float]:
        """Of every part by name, at the temperature at which a run begins."""
        plain = {
            f"{block.name}.{name}": value for block in self.blocks for name, value in block.values.items()
        }
        warmer = self.surroundings.temperature_step
        return plain | {
            part.name: part.value + warmer * part.drift + self.trims.get(part.name, 0.0)
            for part in self.parts
        }

    def nominal(self) -> "Circuit":
        """The same design with every part at its nominal value, and no offsets."""
        return replace(self, parts=tuple(replace(part, value=part.nominal) for part in self.parts), trims={})
