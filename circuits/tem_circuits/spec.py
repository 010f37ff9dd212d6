"""What a board is asked to do, and what it is made of. All values are in SI units."""

from dataclasses import dataclass
from typing import Self

from tem_circuits.vendor import Subcircuit

# The time scale at which the typical parts are ones that can be bought.
TYPICAL_TIME_SCALE = 1e-3


@dataclass(frozen=True)
class Filter:
    """Π 1 / (s − α), times s if `derivative`. With `cancelled`, an E-spline: each tail ends after T.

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


@dataclass(frozen=True)
class Integrate:
    """Fire when the nominal filter's integral reaches +`upper` or −`lower`. Zeros ask for typical values."""

    upper: float
    lower: float
    dead_time: float = 0.0
    leak: float = 0.0


@dataclass(frozen=True)
class Compare:
    """Fire when the nominal filter's output crosses a sinusoid."""

    amplitude: float
    frequency: float


TRIGGERS: dict[str, type[Integrate | Compare]] = {"integrate-and-fire": Integrate, "crossing": Compare}


@dataclass(frozen=True)
class Channel:
    filter: Filter
    trigger: Integrate | Compare


@dataclass(frozen=True, kw_only=True)
class OpAmp:
    """`offset` is the largest that may be drawn. The output stops `headroom` short of each supply."""

    gain_bandwidth: float
    slew_rate: float
    output_resistance: float
    gain: float = 1e6
    offset: float = 100e-6
    headroom: float = 0.2
    model: Subcircuit | None = None


@dataclass(frozen=True, kw_only=True)
class Comparator:
    """`offset` is the largest that may be drawn. `pull_up` loads a model with an open collector."""

    delay: float
    offset: float = 1e-3
    model: Subcircuit | None = None
    pull_up: float | None = None


@dataclass(frozen=True, kw_only=True)
class Reset:
    """With no `width`, it follows the spike rate."""

    on_resistance: float
    charge_injection: float
    width: float | None = None


@dataclass(frozen=True, kw_only=True)
class Solver:
    """`timeout` is the wall time without headway after which ngspice counts as hung."""

    max_step: float
    reltol: float = 1e-3
    timeout: float = 60.0


@dataclass(frozen=True, kw_only=True)
class Build:
    """The parts bin and the design rules.

    impedance: the size that filter resistors are kept near.
    least_decay: slower poles are moved here, or offsets would saturate them and mismatch would never fade.
    trip_level: the integrator's, in place of 1 V or what the swing allows.
    quality: the resonators' Q, in place of the one that `least_decay` gives.
    input_scale: volts for each unit of the stimulus, in place of the automatic choice.
    own_filters: subcircuits that replace the filters, one for each channel.
    """

    time_scale: float
    impedance: float
    least_decay: float
    opamp: OpAmp
    comparator: Comparator
    reset: Reset
    solver: Solver
    tolerance: float = 0.02
    resistor_series: str = "E96"
    capacitor_series: str = "E12"
    supply: float = 5.0
    trip_level: float | None = None
    quality: float | None = None
    input_scale: float | None = None
    own_filters: tuple[Subcircuit, ...] = ()

    @classmethod
    def typical(cls, time_scale: float) -> Self:
        """Precision parts for T = 1 ms, sped up or slowed down in step with T.

        Resistors take the cube root of the change and capacitors the rest, so both stay near real sizes.
        """
        slowness = time_scale / TYPICAL_TIME_SCALE
        ohms = slowness ** (1 / 3)
        return cls(
            time_scale=time_scale,
            impedance=22e3 * ohms,
            least_decay=0.25 / time_scale,
            opamp=OpAmp(
                gain_bandwidth=10e6 / slowness, slew_rate=20e6 / slowness, output_resistance=50 * ohms
            ),
            comparator=Comparator(delay=40e-9 * slowness),
            reset=Reset(on_resistance=25 * ohms, charge_injection=1e-12 * slowness / ohms),
            solver=Solver(max_step=4e-6 * slowness),
        )

    @property
    def rails(self) -> tuple[float, float]:
        """The lowest and the highest output of an op-amp."""
        low, high = self.opamp.model.supplies if self.opamp.model else (-self.supply, self.supply)
        return low + self.opamp.headroom, high - self.opamp.headroom

    @property
    def swing(self) -> float:
        """The level that the largest stimulus should reach. The rest is left for tolerances and noise."""
        low, high = self.rails
        return 0.75 * min(-low, high)
