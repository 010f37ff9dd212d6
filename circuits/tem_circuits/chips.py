"""What is known of a chip: how it is sold, and the figures that its macromodel takes. All units are SI."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

from tem_circuits.vendor import Subcircuit

# How a figure changes when a chip is made slower by a factor: the power of that factor.
_BY_PACE = {"delay": 1, "lag": 1, "least_width": 1, "gain_bandwidth": -1, "slew_rate": -1}
# A faster board has lower impedances: resistances take the cube root of the change, and charges the rest.
_BY_HASTE = {"output_resistance": 1 / 3, "on_resistance": 1 / 3, "charge_injection": 2 / 3, "stray": 1}


@dataclass(frozen=True)
class Package:
    """`units` hold each unit's pin numbers, in its macromodel's order. `power` gives each pin its net.

    footprint: in KiCad's standard library.
    pin_names: of those in `power` that are only tied to a supply.
    """

    part_number: str
    name: str
    footprint: str
    units: tuple[tuple[int, ...], ...] = ()
    power: Mapping[int, str] = field(default_factory=dict)
    pin_names: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Chip:
    """`kind` names its macromodel. It works on supplies of ±`least_supply` to ±`most_supply`.

    source: the datasheet.
    unchecked: the figures that are estimates, or were not seen in it.
    layout: what it asks of the board's layout.
    model: a vendor's SPICE model, which replaces the macromodel.
    """

    kind: ClassVar[str]
    title: ClassVar[str]

    name: str
    manufacturer: str
    source: str
    packages: tuple[Package, ...]
    unchecked: tuple[str, ...] = ()
    least_supply: float = 0.0
    most_supply: float = float("inf")
    layout: str = ""
    model: Subcircuit | None = None

    def parameters(self) -> dict[str, float]:
        """Of its macromodel."""
        return {}

    def paced(self, slowness: float) -> Self:
        powers = _BY_PACE | (_BY_HASTE if slowness < 1 else {})
        own = (each.name for each in fields(self) if each.name in powers)
        changes: dict[str, Any] = {name: getattr(self, name) * slowness ** powers[name] for name in own}
        return replace(self, **changes)


@dataclass(frozen=True, kw_only=True)
class OpAmp(Chip):
    """`offset` is the largest, and `drift` its typical change a degree.

    headroom: how far short of each supply the output stops.
    noise, corner: the input's white density in V/√Hz, and where its 1/f noise is as large.
    supply_gain: the input's error for each volt of ripple, near 100 Hz.
    """

    kind = "op_amp"
    title = "op-amp"

    gain_bandwidth: float
    slew_rate: float
    gain: float
    output_resistance: float
    headroom: float
    offset: float
    drift: float
    bias: float
    noise: float
    corner: float
    supply_gain: float

    def parameters(self) -> dict[str, float]:
        return {
            "gbw": self.gain_bandwidth,
            "slew": self.slew_rate,
            "gain": self.gain,
            "headroom": self.headroom,
            "rout": self.output_resistance,
            "bias": self.bias,
            "noise": self.noise,
            "corner": self.corner,
            "psrr": self.supply_gain,
        }


@dataclass(frozen=True, kw_only=True)
class Comparator(Chip):
    """`delay` is that on a ramp. `lag` is the part of it that grows when a step's overdrive is small.

    noise: the rms error of its trip level.
    input_headroom: how far below the positive supply its inputs must stay.
    pull_up: for an open collector, or a model whose output may leave the logic's range.
    """

    kind = "comparator"
    title = "comparator"

    delay: float
    lag: float
    hysteresis: float
    offset: float
    drift: float
    bias: float
    noise: float
    input_headroom: float
    pull_up: float | None = None

    @property
    def least_hysteresis(self) -> float:
        return self.hysteresis

    def parameters(self) -> dict[str, float]:
        lag = min(self.lag, 0.9 * self.delay)
        return {"delay": self.delay - lag, "lag": lag, "hysteresis": self.hysteresis, "bias": self.bias}


@dataclass(frozen=True, kw_only=True)
class Switch(Chip):
    kind = "switch"
    title = "analog switch"

    on_resistance: float
    charge_injection: float
    delay: float
    leakage: float

    def parameters(self) -> dict[str, float]:
        return {
            "ron": self.on_resistance,
            "charge": self.charge_injection,
            "delay": self.delay,
            "leakage": self.leakage,
        }


@dataclass(frozen=True, kw_only=True)
class Nor(Chip):
    kind = "nor"
    title = "NOR gate"

    delay: float

    def parameters(self) -> dict[str, float]:
        return {"delay": self.delay}


@dataclass(frozen=True, kw_only=True)
class OneShot(Chip):
    """Its pulse lasts factor·R·(C + stray), with R at least `least_resistance`.

    spread, drift: the factor's largest error and its typical change a degree, as shares. The drift stands for
    that of the logic's supply too.
    """

    kind = "one_shot"
    title = "one-shot"

    factor: float
    spread: float
    drift: float
    stray: float
    least_resistance: float
    least_width: float
    delay: float

    def parameters(self) -> dict[str, float]:
        return {"stray": self.stray, "delay": self.delay}

    def width(self, factor: float, ohms: float, farads: float) -> float:
        return factor * ohms * (farads + self.stray)


@dataclass(frozen=True, kw_only=True)
class Reference(Chip):
    """`offset` is its largest error, `drift` the typical change a degree, and `noise` rms; all in volts."""

    kind = "reference"
    title = "voltage reference"

    volts: float
    offset: float
    drift: float
    noise: float
    supply_gain: float

    def parameters(self) -> dict[str, float]:
        return {"volts": self.volts, "psrr": self.supply_gain}


@dataclass(frozen=True, kw_only=True)
class Supervisor(Chip):
    kind = "supervisor"
    title = "power-on reset"

    threshold: float
    hold: float

    def parameters(self) -> dict[str, float]:
        return {"threshold": self.threshold, "hold": self.hold}


@dataclass(frozen=True, kw_only=True)
class Trimmer(Chip):
    """As shares of the volts across it: how closely it can be set, and its wiper's typical drift a degree."""

    kind = "trimmer"
    title = "trimmer"

    resistance: float
    adjustability: float
    drift: float

    def parameters(self) -> dict[str, float]:
        return {"resistance": self.resistance}


@dataclass(frozen=True, kw_only=True)
class Clamp(Chip):
    kind = "clamp"
    title = "clamp diodes"


@dataclass(frozen=True, kw_only=True)
class Suppressor(Chip):
    kind = "suppressor"
    title = "ESD diode"
