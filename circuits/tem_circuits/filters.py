"""Choose the parts of a filter, one stage for each real pole or resonator.

A stage is a pole α, a gain, and for an E-spline the factor 1 − g·D(s) that ends the pole's tail. D is a
fourth-order Bessel delay, and g = 1/D(α) is worked out from the values after rounding. Each stage gets the
gain that brings its largest node to the swing.
"""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from tem_circuits.errors import DesignError
from tem_circuits.levels import Complexes, Probe
from tem_circuits.parts import preferred
from tem_circuits.spec import Build, Filter
from tem_circuits.templates import Block

# The upper poles of 105 / (s⁴ + 10s³ + 45s² + 105s + 105), whose delay is 1. The lower Q comes first.
BESSEL_POLES = sorted((pole for pole in np.roots([1, 10, 45, 105, 105]) if pole.imag > 0), key=np.imag)
# A pole that decays by more time constants than this in one delay is faster than the delay's own poles.
# Its tail can't be cancelled exactly, and is gone by itself.
MOST_CANCELLED_DECAY = 3.0
# Past half a cycle in one delay, the Bessel network is too far from a delay.
MOST_TURN = math.pi * 1.001
# Below this, an amplifier isn't worth its two resistors.
LEAST_GAIN = 1.1


@dataclass
class Chain:
    """A filter while it is being laid out: its blocks so far, their output node and transfer function."""

    prefix: str
    build: Build
    probe: Probe
    transfer: Complexes
    node: str = "in"
    blocks: list[Block] = field(default_factory=list)

    def resistor(self, ohms: float) -> float:
        return preferred(ohms, self.build.resistor_series)

    def capacitor(self, farads: float, *, at_least: bool = False) -> float:
        return preferred(farads, self.build.capacitor_series, at_least=at_least)

    def add(self, name: str, kind: str, *inputs: str, **values: float) -> str:
        """Add a block, fed by `inputs` or else by the last block, and return its output node."""
        (output,) = self.nodes(name)
        self.place(name, kind, *(inputs or [self.node]), output, **values)
        self.node = output
        return output

    def place(self, name: str, kind: str, *nodes: str, **values: float) -> None:
        self.blocks.append(Block(f"{self.prefix}.{name}", kind, nodes, values))

    def nodes(self, *names: str) -> list[str]:
        return [f"{self.prefix}_{name}" for name in names]

    def divide(self, name: str, source: str, ratio: float, total: float) -> float:
        """Add a divider, and return the ratio that its rounded values give."""
        lower = self.resistor(total * ratio)
        upper = self.resistor(lower * (1 - ratio) / ratio)
        self.add(name, "divider", source, R1=upper, R2=lower)
        return lower / (upper + lower)

    def amplify(self, name: str, gain: float) -> float:
        """Add an amplifier or a follower, and return the gain that it has."""
        if gain < LEAST_GAIN:
            self.add(name, "follower")
            return 1.0
        lower = self.resistor(self.build.impedance / math.sqrt(gain))
        upper = self.resistor(lower * (gain - 1))
        self.add(name, "amplifier", R1=lower, R2=upper)
        return 1 + upper / lower


@dataclass(frozen=True)
class _Delay:
    """The values of two Sallen-Key sections."""

    sections: tuple[dict[str, float], ...]

    def __call__(self, s: Complexes | complex) -> Complexes:
        terms = (
            1 + s * v["C2"] * (v["R1"] + v["R2"] + s * v["R1"] * v["R2"] * v["C1"]) for v in self.sections
        )
        return np.asarray(1 / math.prod(terms), complex)

    def add_to(self, chain: Chain, name: str) -> str:
        for letter, values in zip("ab", self.sections, strict=True):
            chain.add(name + letter, "sallen_key", **values)
        return chain.node


def lay_out_filter(chain: Chain, nominal: Filter) -> None:
    """Extend `chain` by the circuit for `nominal`. RC poles come first, the fastest at the input."""
    if min(nominal.decay_rates, default=0) < 0:
        raise DesignError("a negative decay rate is an unstable pole, which no circuit can hold")
    if max(nominal.frequencies, default=0) * nominal.time_scale > MOST_TURN:
        raise DesignError(
            f"the delays can't cancel a frequency above π/T = {math.pi / nominal.time_scale:.6g} rad/s"
        )
    if not (nominal.decay_rates or nominal.frequencies):
        _add_gain(chain)
        return
    least = chain.build.least_decay * chain.build.time_scale / nominal.time_scale
    rates = [max(rate, least) for rate in sorted(nominal.decay_rates, reverse=True)]
    rates += [least] * 2 * nominal.frequencies.count(0)
    delay = _design_delay(chain, nominal.time_scale) if nominal.cancelled else None
    for stage, rate in enumerate(rates, 1):
        fast = rate * nominal.time_scale > MOST_CANCELLED_DECAY
        _add_pole(chain, stage, rate, None if fast else delay, nominal.derivative and stage == 1)
    for stage, frequency in enumerate(filter(None, nominal.frequencies), len(rates) + 1):
        decay = frequency / math.sqrt(4 * chain.build.quality**2 - 1) if chain.build.quality else least
        _add_resonator(chain, stage, complex(-decay, frequency), delay, nominal.derivative and stage == 1)


def _add_gain(chain: Chain) -> None:
    """With no filter, the input only needs bringing to the swing."""
    gain, ratio = chain.build.swing / chain.probe.peak(chain.transfer), 1.0
    if gain < 1 / LEAST_GAIN:
        ratio = chain.divide("attenuator", chain.node, gain, chain.build.impedance / 2)
    chain.transfer = chain.transfer * ratio * chain.amplify("gain", gain)


def _design_delay(chain: Chain, time_scale: float) -> _Delay:
    sections = []
    for pole in BESSEL_POLES:
        first, second = -2 * pole.real * time_scale / abs(pole) ** 2, (time_scale / abs(pole)) ** 2
        c2 = chain.capacitor(first / (2 * chain.build.impedance))
        c1 = chain.capacitor(4 * c2 * second / first**2, at_least=True)
        mean = first / (2 * c2)
        apart = math.sqrt(max(mean**2 - second / (c1 * c2), 0))
        sections.append(
            {"R1": chain.resistor(mean + apart), "R2": chain.resistor(mean - apart), "C1": c1, "C2": c2}
        )
    return _Delay(tuple(sections))


def _add_pole(chain: Chain, stage: int, rate: float, delay: _Delay | None, differentiate: bool) -> None:
    s, impedance = chain.probe.s, chain.build.impedance

    def shapes(rate: float) -> tuple[Complexes, Complexes, dict[str, float]]:
        """The transfer functions to the pole and to the output, and the values that cancel the tail."""
        pole = chain.transfer * (s if differentiate else rate) / (s + rate)
        if delay is None:
            return pole, pole, {}
        share = float(1 / delay(-rate).real)
        values = _feedback(chain, share)
        return pole, pole * (1 + values["R2"] / values["R1"] * (1 - delay(s))), values

    gain = chain.build.swing / chain.probe.peak(*shapes(rate)[:2])
    capacitance = chain.capacitor(1 / (2 * impedance * rate))
    ratio, source = 1.0, _series_resistance(chain)
    if gain < 1 / LEAST_GAIN and stage == 1:
        chain.divide("attenuator", chain.node, gain, impedance / 2)
        upper, lower = source + chain.blocks[-1].values["R1"], chain.blocks[-1].values["R2"]
        ratio = lower / (upper + lower)
        source = ratio * upper
    resistance = chain.resistor(1 / (rate * capacitance) - source)
    chain.add(f"pole{stage}", "high_pass" if differentiate else "low_pass", R1=resistance, C1=capacitance)
    if differentiate:
        ratio *= resistance / (resistance + source)
    gain = ratio * chain.amplify(f"gain{stage}", gain)
    _, output, values = shapes(1 / ((resistance + source) * capacitance))
    if delay:
        direct = chain.node
        chain.add(f"cancel{stage}", "cancel", direct, delay.add_to(chain, f"delay{stage}"), **values)
    chain.transfer = gain * output


def _series_resistance(chain: Chain) -> float:
    """Of the input's protection, if the next stage comes straight after it."""
    last = chain.blocks[-1]
    return last.values["R1"] if last.kind == "resistor" else 0.0


def _feedback(chain: Chain, share: float) -> dict[str, float]:
    """R1 and R2 with R2 / (R1 + R2) = `share`."""
    first = chain.resistor(chain.build.impedance * math.sqrt((1 - share) / share))
    return {"R1": first, "R2": chain.resistor(first * share / (1 - share))}


def _add_resonator(
    chain: Chain, stage: int, pole: complex, delay: _Delay | None, differentiate: bool
) -> None:
    s, impedance = chain.probe.s, chain.build.impedance
    capacitance = chain.capacitor(1 / (2 * impedance * abs(pole)))
    tuning = chain.resistor(1 / (abs(pole) * capacitance))
    damping = chain.resistor(-1 / (2 * pole.real * capacitance))
    natural, decay = 1 / (tuning * capacitance), 1 / (2 * damping * capacitance)
    low = chain.transfer * natural * (s if differentiate else natural) / (s**2 + 2 * decay * s + natural**2)
    kind, weights, taps = "", dict[str, float](), np.ones_like(s)
    if delay:
        kind, weights, taps = _pair_taps(chain, delay, -decay + cmath.sqrt(decay**2 - natural**2))
    gain = chain.build.swing / chain.probe.peak(low, low * s / natural, low * taps)
    source = _series_resistance(chain)
    if differentiate:
        feed = {"C3": chain.capacitor(gain * capacitance)}
        gain = feed["C3"] / capacitance
    else:
        feed = {"R1": chain.resistor(max(tuning / gain - source, source))}
        gain = tuning / (feed["R1"] + source)
    unity = chain.resistor(impedance)
    loop = {
        "R2": damping,
        "R3": tuning,
        "R4": unity,
        "R5": unity,
        "R6": tuning,
        "C1": capacitance,
        "C2": capacitance,
    }
    direct = chain.add(
        f"resonator{stage}", "step_resonator" if differentiate else "resonator", **feed, **loop
    )
    if delay:
        once, twice = (delay.add_to(chain, f"{name}{stage}") for name in ("delay", "second_delay"))
        chain.add(f"cancel{stage}", kind, direct, once, twice, **weights)
    chain.transfer = gain * low * taps


def _pair_taps(chain: Chain, delay: _Delay, pole: complex) -> tuple[str, dict[str, float], Complexes]:
    """The block, values and transfer function that are in proportion to (1 − g·D)(1 − ḡ·D)."""
    share = complex(1 / delay(pole))
    once, twice = -2 * share.real, abs(share) ** 2
    delayed = delay(chain.probe.s)
    direct = chain.resistor(chain.build.impedance)
    late = chain.resistor(direct / twice)
    if once < 0:
        values = _feedback(chain, -once / (1 + direct / late))
        boost = values["R2"] / values["R1"]
        taps = (1 + boost) * (late + direct * delayed**2) / (direct + late) - boost * delayed
        return "cancel_pair", values | {"R3": direct, "R4": late}, taps
    middle = chain.resistor(direct / max(once, 1e-3))
    taps = (1 / direct + delayed / middle + delayed**2 / late) / (1 / direct + 1 / middle + 1 / late)
    return "average", {"R1": direct, "R2": middle, "R3": late}, taps
