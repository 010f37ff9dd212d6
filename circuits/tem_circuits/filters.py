"""Choose the parts of a filter, one stage for each real pole or resonator.

A stage is a pole α, a gain, and for an E-spline the factor 1 − g·D(s) that ends the pole's tail. D is a
fourth-order Bessel delay, and g = 1/D(α) is worked out from the values after rounding. Each stage gets the
gain that brings its largest node to the swing.
"""

import cmath
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tem_circuits.catalogue import TRIMMER
from tem_circuits.errors import DesignError
from tem_circuits.levels import Complexes, Probe
from tem_circuits.parts import preferred
from tem_circuits.passives import MOST_RESISTANCE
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
# One amplifier's gain is at most this, and leaves it a bandwidth of this many cycles a T.
MOST_GAIN, LEAST_BANDWIDTH = 120.0, 8.0
# An op-amp reaches the swing into this many times its own output resistance.
LEAST_LOAD = 5.0
# A signal that is this many times below the swing is amplified before it meets any resistor's noise.
SMALL_SIGNAL = 36.0
# A generator's offset is up to this many volts, or this share of a small signal that it plays.
GENERATOR_OFFSET, GENERATOR_SHARE = 30e-3, 0.3
# The trimmer reaches this many times the offsets that it must null.
TRIM_MARGIN = 1.5


@dataclass
class Chain:
    """A filter while it is being laid out: its blocks so far, their output node and transfer function.

    offset: the volts at rest that a user's filter gives.
    nulled: the last node that the trimmer acts on.
    """

    prefix: str
    build: Build
    probe: Probe
    transfer: Complexes
    node: str = "in"
    blocks: list[Block] = field(default_factory=list)
    offset: float = 0.0
    nulled: str = ""

    @cached_property
    def trim_range(self) -> float:
        """In volts at the input."""
        peak = self.build.input_scale * self.probe.peak
        source = max(min(GENERATOR_OFFSET, GENERATOR_SHARE * peak), abs(self.build.expected.source_offset))
        return TRIM_MARGIN * (source + self.build.chips.opamp.offset)

    @property
    def pedestal(self) -> float:
        return self._pedestal(self.transfer)

    def _pedestal(self, transfer: Complexes) -> float:
        """What hum, and the offset that trimming leaves, add to a node."""
        build, around = self.build, self.build.expected
        missed = 2 * self.trim_range * (TRIMMER.adjustability + TRIMMER.drift * around.most_degrees)
        drifted = abs(around.source_drift) + build.chips.opamp.drift * around.most_degrees
        return float(np.abs(transfer[-2:]) @ (missed + drifted, around.hum)) / build.input_scale

    def room(self, *transfers: Complexes) -> float:
        """The gain that brings the largest of these nodes to the swing."""
        peaks = (float(np.abs(self.probe.response(each)).max()) + self._pedestal(each) for each in transfers)
        return self.build.swing / max(peaks)

    def room_unfiltered(self) -> float:
        """The same before any filter, where a narrow pulse has its whole height."""
        return self.build.swing / float(abs(self.transfer[-2]) * self.probe.peak + self.pedestal)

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

    def amplify(self, name: str, gain: float, *, trim: bool = False) -> float:
        """Add a follower, or as few amplifiers as give the gain, and return the gain that they have.

        With `trim`, the first amplifier gets the lane's trimmer.
        """
        if gain < LEAST_GAIN and not trim:
            self.add(name, "follower")
            return 1.0
        build, gain, given = self.build, max(gain, LEAST_GAIN), 1.0
        most = max(min(MOST_GAIN, build.chips.opamp.gain_bandwidth * build.time_scale / LEAST_BANDWIDTH), 10)
        count = math.ceil(math.log(gain, most))
        for index in range(count):
            wanted, own = (
                (gain / given) ** (1 / (count - index)),
                name + "abcdefghijklmnop"[index] * (count > 1),
            )
            lower = shunt = self.resistor(build.impedance / wanted)
            if trim and not index:
                reach = (
                    self.trim_range * max(abs(self.transfer[-2]) / build.input_scale, 1e-3)
                    + TRIM_MARGIN * self.offset
                )
                series = TRIMMER.resistance / 4
                feed = lower * (1 - 1 / wanted) * build.supply / reach - series
                feed = self.resistor(min(max(feed, series), MOST_RESISTANCE))
                shunt = 1 / (1 / lower + 1 / (feed + series))
                upper, (wiper,) = self.resistor(shunt * (wanted - 1)), self.nodes("wiper")
                self.add(own, "trimmed_amplifier", self.node, wiper, R1=lower, R2=upper, R3=feed)
                trimmer = Block(f"{self.prefix}.trim", "trim", (wiper,))
                self.blocks.insert(0, trimmer)  # out of the signal's way
            else:
                upper = self.resistor(lower * (wanted - 1))
                self.add(own, "amplifier", R1=lower, R2=upper)
            given *= 1 + upper / shunt
        self.nulled = self.node if trim else self.nulled
        return given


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
    least = chain.build.least_decay * chain.build.time_scale / nominal.time_scale
    rates = [max(rate, least) for rate in sorted(nominal.decay_rates, reverse=True)]
    rates += [least] * 2 * nominal.frequencies.count(0)
    # A resonator's input is a summing node, which would load the source and leave no place for the trimmer.
    if not rates or chain.room_unfiltered() > SMALL_SIGNAL:
        _add_input_amplifier(chain)
    delay = _design_delay(chain, nominal.time_scale) if nominal.cancelled else None
    for stage, rate in enumerate(rates, 1):
        fast = rate * nominal.time_scale > MOST_CANCELLED_DECAY
        _add_pole(chain, stage, rate, None if fast else delay, nominal.derivative and stage == 1)
    for stage, frequency in enumerate(filter(None, nominal.frequencies), len(rates) + 1):
        decay = frequency / math.sqrt(4 * chain.build.quality**2 - 1) if chain.build.quality else least
        _add_resonator(chain, stage, complex(-decay, frequency), delay, nominal.derivative and stage == 1)
    if not nominal.derivative:
        chain.nulled = chain.node


def _add_input_amplifier(chain: Chain) -> None:
    """Bring the signal to the swing as it is."""
    gain = chain.room_unfiltered()
    if gain < LEAST_GAIN:
        source = _series_resistance(chain)
        chain.divide("attenuator", chain.node, gain / LEAST_GAIN**2, chain.build.impedance / 2)
        upper, lower = chain.blocks[-1].values.values()
        chain.transfer = chain.transfer * lower / (source + upper + lower)
    chain.transfer = chain.transfer * chain.amplify("input_amplifier", chain.room_unfiltered(), trim=True)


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

    gain, trim = chain.room(*shapes(rate)[:2]), not (chain.nulled or differentiate) and stage == 1
    capacitance = chain.capacitor(1 / (2 * impedance * rate))
    ratio, source = 1.0, _series_resistance(chain)
    if gain < (LEAST_GAIN if trim else 1 / LEAST_GAIN) and stage == 1:
        chain.divide("attenuator", chain.node, gain / LEAST_GAIN**2 if trim else gain, impedance / 2)
        upper, lower = source + chain.blocks[-1].values["R1"], chain.blocks[-1].values["R2"]
        ratio = lower / (upper + lower)
        source = ratio * upper
    resistance = chain.resistor(1 / (rate * capacitance) - source)
    chain.add(f"pole{stage}", "high_pass" if differentiate else "low_pass", R1=resistance, C1=capacitance)
    if differentiate:
        ratio *= resistance / (resistance + source)
    chain.transfer = ratio * chain.transfer
    gain = chain.amplify(f"gain{stage}", gain / ratio if trim else gain, trim=trim)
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
    gain = chain.room(low, low * s / natural, low * taps)
    source = _series_resistance(chain)
    least = max(source, LEAST_LOAD * chain.build.chips.opamp.output_resistance)
    too_heavy = not differentiate and tuning / gain - source < least
    if differentiate:
        feed = {"C3": chain.capacitor(gain * capacitance)}
        gain = feed["C3"] / capacitance
    else:
        feed = {"R1": chain.resistor(max(tuning / gain - source, least))}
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
    chain.add(f"resonator{stage}", "step_resonator" if differentiate else "resonator", **feed, **loop)
    gain *= chain.amplify(f"gain{stage}", chain.room(low, low * taps) / gain) if too_heavy else 1.0
    direct = chain.node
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
