"""Drawn values, the E-series that they come in, and how they are written."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

E24 = (10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91)
# From E48 up, IEC 60063 follows the geometric series to three digits, but for one value.
E192 = tuple(920 if step == 185 else round(100 * 10 ** (step / 192)) for step in range(192))
SERIES = {"E6": E24[::4], "E12": E24[::2], "E24": E24, "E48": E192[::4], "E96": E192[::2], "E192": E192}
PREFIXES = dict(enumerate(("f", "p", "n", "u", "m", "", "k", "Meg", "G", "T"), start=-5))


@dataclass(frozen=True)
class Part:
    """`value` is uniform within `nominal` ± `spread`, and gains `drift` a degree.

    `drift` is normal, with the `drift_mean` and `drift_std` that the datasheet gives.
    """

    name: str
    unit: str
    nominal: float
    value: float
    spread: float
    drift: float = 0.0
    drift_mean: float = 0.0
    drift_std: float = 0.0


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


def with_unit(value: float, unit: str, digits: int = 4) -> str:
    return engineering(value, digits).replace("Meg", "M").replace("u", "µ") + unit
