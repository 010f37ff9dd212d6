"""What a board is asked to do, and what it is made of. All values are in SI units."""

from dataclasses import dataclass

from tem_circuits import catalogue, passives
from tem_circuits.chips import Chip, Comparator, Nor, OneShot, OpAmp, Reference, Supervisor, Switch
from tem_circuits.templates import Block, Element
from tem_circuits.vendor import Subcircuit

TYPICAL_TIME_SCALE = 1e-3
PLAIN_TOLERANCE = 0.1


@dataclass(frozen=True)
class Filter:
    """Π 1 / (s − α), times s if `derivative`. With `cancelled`, an E-spline: each tail ends after T.

    With no α there is no filter.
    Each of `frequencies` gives α = ±jω, and each of `decay_rates` gives α = −rate. A kernel given as
    `samples`, at even steps over `support`, has no circuit: it only sets the gain after a user's filter.
    """

    time_scale: float
    decay_rates: tuple[float, ...] = ()
    frequencies: tuple[float, ...] = ()
    derivative: bool = False
    cancelled: bool = True
    samples: tuple[float, ...] = ()
    support: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Chips:
    opamp: OpAmp
    comparator: Comparator
    switch: Switch
    gate: Nor
    one_shot: OneShot
    reference: Reference
    supervisor: Supervisor

    @property
    def by_kind(self) -> dict[str, Chip]:
        fixed = catalogue.TRIMMER, catalogue.CLAMP, catalogue.SUPPRESSOR
        return {chip.kind: chip for chip in (*vars(self).values(), *fixed)}


@dataclass(frozen=True, kw_only=True)
class Solver:
    """`timeout` is the wall time without headway after which ngspice counts as hung.

    options: further ones for ngspice's `.options` line.
    soft_start: the time over which the supplies rise before the run, in place of an operating point.
    """

    max_step: float
    reltol: float = 1e-3
    timeout: float = 60.0
    options: str = "method=trap"
    soft_start: float = 0.0

    def analysis(self, duration: float) -> str:
        return f".tran {self.max_step:.6g} {duration!r} 0 {self.max_step:.6g}{' uic' * bool(self.soft_start)}"


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """`hum` at the input and `ripple` on the positive supply, at twice `mains`, are peak volts.

    The board is `temperature_step` degrees warmer than its values say, and gains `temperature_ramp` more
    in the course of a run. It is trimmed for `source_offset`, which then moves by `source_drift`.
    """

    hum: float = 0.0
    mains: float = 50.0
    ripple: float = 0.0
    source_offset: float = 0.0
    source_drift: float = 0.0
    temperature_step: float = 0.0
    temperature_ramp: float = 0.0

    @property
    def input_offset(self) -> float:
        return self.source_offset + self.source_drift

    @property
    def most_degrees(self) -> float:
        return max(abs(self.temperature_step), abs(self.temperature_step + self.temperature_ramp))


@dataclass(frozen=True, kw_only=True)
class Build:
    """The parts bin and the design rules.

    shortfalls: how the chips differ from any that can be bought.
    noisy: whether the parts' own noise is simulated.
    impedance: the size that filter resistors are kept near.
    least_decay: slower poles are moved here, or offsets would saturate them and mismatch would never fade.
    dielectric: of the signal's capacitors, in place of the best that has the value.
    reset_width: in place of one that follows the spike rate.
    trip_level: the integrator's, in place of 2 V or half of what the swing allows.
    quality: the resonators' Q, in place of the one that `least_decay` gives.
    input_scale: volts at the connector for each unit of the stimulus.
    logic: the supply of the outputs.
    expected: the surroundings that the gains and the trimmer leave room for.
    own_filters: subcircuits that replace the filters, one for each channel.
    """

    time_scale: float
    chips: Chips
    impedance: float
    least_decay: float
    solver: Solver
    shortfalls: tuple[str, ...] = ()
    noisy: bool = False
    tolerance: float = 0.02
    resistor_series: str = "E96"
    capacitor_series: str = "E12"
    dielectric: str | None = None
    supply: float = 5.0
    logic: float = 5.0
    expected: Surroundings = Surroundings()
    reset_width: float | None = None
    trip_level: float | None = None
    quality: float | None = None
    input_scale: float = 1.0
    own_filters: tuple[Subcircuit, ...] = ()

    @property
    def models(self) -> list[Subcircuit]:
        chips = self.chips
        return [model for model in (chips.opamp.model, chips.comparator.model, *self.own_filters) if model]

    def passive(self, block: Block, element: Element, *, plain: bool = False) -> tuple[passives.Item, float]:
        """A block's resistor or capacitor, and its tolerance. A `plain` one doesn't bear on the signal."""
        value, tolerance = block.values[element.name], PLAIN_TOLERANCE if plain else self.tolerance
        if element.kind == "capacitor":
            return passives.capacitor(value, tolerance, "X7R" if plain else self.dielectric), tolerance
        # The two trip levels drift apart through these, and the gain then depends on the sign.
        return passives.resistor(value, tolerance, stable=block.kind == "inverter"), tolerance

    @property
    def rails(self) -> tuple[float, float]:
        """The lowest and the highest output of an op-amp."""
        opamp = self.chips.opamp
        low, high = opamp.model.supplies if opamp.model else (-self.supply, self.supply)
        return low + opamp.headroom, high - opamp.headroom

    @property
    def swing(self) -> float:
        """The level that the largest stimulus should reach. The rest is left for tolerances and noise."""
        low, high = self.rails
        return 0.75 * min(-low, high)


def usual_build(time_scale: float, chips: Chips) -> Build:
    """Resistors take the cube root of a change of T and capacitors the rest, so both stay near real sizes."""
    slowness = time_scale / TYPICAL_TIME_SCALE
    return Build(
        time_scale=time_scale,
        chips=chips,
        impedance=22e3 * slowness ** (1 / 3),
        least_decay=0.25 / time_scale,
        solver=Solver(max_step=4e-6 * slowness),
    )
