"""Units as column headings and instruments spell them."""

import math
import re
from dataclasses import dataclass, replace

NO_UNIT = ("", "-", "(-)", "[-]", "()", "[]")

SI_POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "µ": -6, "m": -3, "": 0}
SI_POWERS |= {"k": 3, "K": 3, "M": 6, "G": 9}
_WORD_POWERS = {"femto": -15, "pico": -12, "nano": -9, "micro": -6, "milli": -3, "": 0, "kilo": 3}
_BASES = {
    "s": r"s|secs?|seconds?|sekunden?|secondes?",
    "V": r"v|volts?",
    "A": r"a|amps?|amperes?",
    "Hz": r"hz|hertz|sa?/s|sps",
}
_LONG_TIMES = {"min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0, "days": 86400.0}
_TIME_NAMES = {"time", "times", "t", "zeit", "temps", "tiempo", "tempo", "tijd", "elapsed time"}
_TIME_NAMES |= {f"time{between}{word}" for between in ("", " ", "_") for word in ("stamp", "tag")}
_WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_BRACKETED = re.compile(r"(.*?)[ _]?[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?: in | ?/ ?|[_ ])([^_ /]+)")


@dataclass(frozen=True)
class Unit:
    """`base` is s, V, A or Hz, and the unit is `multiple` × 10^`power` of it."""

    base: str
    power: int = 0
    multiple: float = 1.0

    def __str__(self) -> str:
        symbol = next(symbol for symbol, power in SI_POWERS.items() if power == self.power) + self.base
        long = (name for name, seconds in _LONG_TIMES.items() if (seconds, 0) == (self.multiple, self.power))
        return symbol if self.multiple == 1 else next(long, f"steps of {self.multiple:g} {symbol}")

    @property
    def per_base(self) -> float:
        """Divide by this to reach the base unit. Unlike 1e-3, 1e3 is exact, so round figures stay round."""
        return float(10**-self.power) / self.multiple


def parse_unit(text: str) -> Unit | None:
    """Read `ms`, `(mV)`, `[s]`, `Volt` or `nanoseconds`. None if it is no unit that we know."""
    text = text.translate(_WIDE_BRACKETS).strip().strip("()[]").strip()
    if text == "Pa":  # pascals, and not picoamperes
        return None
    if text.lower() in _LONG_TIMES:
        return Unit("s", multiple=_LONG_TIMES[text.lower()])
    for base, spellings in _BASES.items():
        if match := re.fullmatch(f"(.*?)(?:{spellings})", text, re.IGNORECASE):
            prefix = match[1]
            # Nobody records megaseconds or megavolts: MS and MV come from headings in capitals.
            symbol = prefix if base == "Hz" else prefix.lower()
            power = SI_POWERS.get(symbol, _WORD_POWERS.get(prefix.lower()))
            if power is not None:
                return Unit(base, power)
    return None


def parse_step(text: str) -> Unit | None:
    """A unit, or a multiple of one such as a timer's `62.5ns`."""
    count, unit = re.fullmatch(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)?(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    found, multiple = parse_unit(unit), float(count or 1)
    return replace(found, multiple=found.multiple * multiple) if found and 0 < multiple < math.inf else None


def split_heading(heading: str) -> tuple[str, str]:
    """Split `Time (ms)`, `time_s` or `t / µs` into a name and a unit's text, which may be empty.

    `V(a)` and `Channel A` are names. Whatever follows a word for time in brackets is its unit, known or not.
    """
    heading = " ".join(heading.translate(_WIDE_BRACKETS).split())
    if match := _BRACKETED.fullmatch(heading):
        name, unit = match[1], match[2].strip()
        is_probe = re.fullmatch(r"[vi]\w?\(.*", heading, re.IGNORECASE)
        if is_time_name(name) or (parse_unit(unit) and not is_probe):
            return name, unit
    elif (match := _SUFFIXED.fullmatch(heading)) and (known := parse_unit(match[2])):
        # `Channel A`, `Channel H`, `out_pa`
        is_label = match[2] == "H" or (known.base == "A" and not re.fullmatch("[mµunp]A", match[2]))
        if not is_label:
            return match[1], match[2]
    return heading, ""


def is_time_name(name: str) -> bool:
    return name.lower() in _TIME_NAMES
