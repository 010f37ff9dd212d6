"""A drawn board: its blocks, the values that its parts really have, and where its signals are."""

from dataclasses import dataclass, replace

from tem_circuits.parts import Block, Part
from tem_circuits.spec import Build


@dataclass(frozen=True)
class Sine:
    """A generator of amplitude·sin(2π·frequency·t + phase) volts."""

    amplitude: float
    frequency: float
    phase: float


@dataclass(frozen=True)
class Lane:
    """One channel of a board. Its nodes are named `name`_up, `name`_integrator and so on.

    output: the filter's output node.
    gain: volts there for each unit of the nominal filter's output.
    noise: the trip level's rms error in volts.
    reference: the generator of a crossing trigger. An integrate-and-fire lane has none.
    """

    name: str
    blocks: tuple[Block, ...]
    output: str
    gain: float
    noise: float = 0.0
    reference: Sine | None = None


@dataclass(frozen=True)
class Circuit:
    """A board with every part drawn. Its input gets `input_scale` volts for each unit of the stimulus."""

    build: Build
    lanes: tuple[Lane, ...]
    parts: tuple[Part, ...]
    input_scale: float

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(block for lane in self.lanes for block in lane.blocks)

    def nominal(self) -> "Circuit":
        """The same design with every part at its nominal value, and no offsets."""
        return replace(self, parts=tuple(replace(part, value=part.nominal) for part in self.parts))
