"""Blocks, the parts in them, and the E-series values that parts come in."""

import math
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

E24 = (10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91)
# From E48 up, IEC 60063 follows the geometric series to three digits, but for one value.
E192 = tuple(920 if step == 185 else round(100 * 10 ** (step / 192)) for step in range(192))
SERIES = {"E6": E24[::4], "E12": E24[::2], "E24": E24, "E48": E192[::4], "E96": E192[::2], "E192": E192}
PREFIXES = dict(enumerate(("f", "p", "n", "u", "m", "", "k", "Meg", "G", "T"), start=-5))
# A block's parameters, by their first letter: resistors, capacitors, and the offsets of amplifiers.
UNITS = {"R": "ohm", "C": "F", "U": "V"}


@dataclass(frozen=True)
class Part:
    """One value on a drawn board: `value` is uniform within `nominal` ± `spread`."""

    name: str
    unit: str
    nominal: float
    value: float
    spread: float


@dataclass(frozen=True)
class Block:
    """One use of the subcircuit in blocks/`kind`.subckt, with nominal values by part."""

    name: str
    kind: str
    nodes: tuple[str, ...]
    values: Mapping[str, float]

    @property
    def amplifiers(self) -> dict[str, str]:
        """The block's op-amps or comparator, each with its output node as the whole deck names it."""
        if self.kind == "own_filter":
            return {}
        pins = dict(zip(block_pins(self.kind), self.nodes, strict=True))
        found = re.findall(r"^X(U\d) \S+ \S+ (\S+) ", block_text(self.kind), re.MULTILINE)
        return {name: pins.get(node, f"{self.instance}.{node}") for name, node in found}

    @property
    def instance(self) -> str:
        return "x" + self.name.replace(".", "_")


@cache
def block_text(kind: str) -> str:
    return (files("tem_circuits") / "blocks" / f"{kind}.subckt").read_text("ascii")


def block_pins(kind: str) -> list[str]:
    return block_text(kind).partition(f".subckt tem_{kind} ")[2].partition(" params:")[0].split()


def random_stream(seed: int, name: str) -> np.random.Generator:
    """A stream for each name, so that a part keeps its draw when others are added or changed."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def preferred(value: float, series: str, *, at_least: bool = False) -> float:
    """The nearest value of an E-series by ratio, or the first that isn't smaller."""
    steps = SERIES[series]
    decade = math.floor(math.log10(value / steps[0]))
    choices = [float(f"{step}e{power}") for power in (decade, decade + 1) for step in steps]
    return min((c for c in choices if c >= value or not at_least), key=lambda c: abs(math.log(c / value)))


def engineering(value: float, digits: int = 7) -> str:
    """A number as SPICE writes it: 4.7n, 10k, 1.5Meg."""
    rounded = float(f"{value:.{digits}g}")
    group = math.floor(math.log10(abs(rounded)) / 3 + 1e-12) if rounded else 0
    if group not in PREFIXES:
        return f"{rounded:.{digits}g}"
    return f"{rounded / 1000.0**group:.{max(digits, 3)}g}{PREFIXES[group]}"
