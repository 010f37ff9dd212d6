"""The settings that instruments write around their tables, as far as they bear on time and units."""

import math
import re
from dataclasses import dataclass

from temloop.files.choices import RATES
from temloop.files.rows import to_number
from temloop.files.units import Unit, parse_unit

_RATE = r"(?:meta )?(?:sampl\w*|scan)[ _]?(?:rate|freq\w*)|rate|fs"
_INTERVAL = r"sampl\w*[ _]?(?:interval|period)|time[ _]?(?:interval|step)|(?:x[ _]?)?incr(?:ement)?|tinc"
_INTERVAL += r"|interval|hresolution|dt|delta[ _]?[tx]"
_START = r"start|t0|x[ _]?(?:origin|zero)|hoffset"
_AXIS_UNIT = r"horizontal[ _]?units?|(?:x|h|time)[ _]?units?"
_VALUE_UNIT = r"vertical[ _]?units?|(?:y|v)[ _]?units?"
# Oscilloscopes write these keys with no unit, and mean seconds or hertz. Any other key needs a unit.
_SI_KEYS = re.compile(
    r".*sampl\w*[ _]?(?:interval|period|rate)|.*incr\w*|tinc|delta_x|h\w+|start|t0|x\w+", re.I
)

_KEY = r"(?:^|[,;\t#%\"])\s*(?P<key>{})\s*(?:[(\[](?P<before>[^)\]]*)[)\]])?"
_KEY += r"(?P<between>[\s,;:=\"]+)(?:ch\d:)?\(?"
_NUMBER = r"(?P<number>[+-]?\d+(?:{}\d*)?(?:e[+-]?\d+)?)(?![\d.:/-])"
_UNIT = r" ?(?P<after>[^\s,;\")]*)[,;\t\"]*(?P<beside>[^\s,;\"]*)"
_MAX_REMARK = 400  # characters; keeps the searches linear


@dataclass(frozen=True)
class Settings:
    """rate is in Hz and start in seconds. `sure` is false if the rate was written with no unit."""

    rate: float | None
    sure: bool
    start: float
    axis_unit: Unit | None
    value_unit: Unit | None
    source: str
    sigrok_channels: list[str] | None
    lecroy: bool


def read_settings(remarks: list[str]) -> Settings:
    lines = [line[:_MAX_REMARK] for line in remarks]
    rate, sure = _quantity(lines, _RATE, "Hz")
    interval, interval_sure = _quantity(lines, _INTERVAL, "s")
    if interval > 0:  # an oscilloscope's sample rate is its converter's, and the file may hold fewer points
        rate, sure = float(f"{1 / interval:.15g}"), interval_sure
    start = _quantity(lines, _START, "s")[0]
    channels = re.search(r"Channels \(\d+/\d+\):(.*)", "\n".join(remarks), re.IGNORECASE)
    return Settings(
        rate=rate if RATES[0] <= rate <= RATES[1] else None,
        sure=sure,
        start=start if math.isfinite(start) else 0.0,
        axis_unit=parse_unit(_word(lines, _AXIS_UNIT))
        or (Unit("s") if _word(lines, "x_dimension").lower() == "time" else None),
        value_unit=parse_unit(_word(lines, _VALUE_UNIT) or _word(lines, "units?")),
        source=_word(lines, "source"),
        sigrok_channels=re.findall(r'[^\s,;"](?:[^\t,;"]*[^\s,;"])?', channels[1]) if channels else None,
        lecroy=any(line.upper().lstrip('"').startswith("LECROY") for line in lines),
    )


def _quantity(lines: list[str], keys: str, base: str) -> tuple[float, bool]:
    """A setting in its base unit (NaN if there is none), and whether a unit was written with it."""
    for line in lines:
        if not (key := re.search(_KEY.format(keys), line, re.IGNORECASE)):
            continue
        comma_separates = "," in key["between"] and not key["between"].endswith('"')
        number = _NUMBER.format(r"\." if comma_separates else "[.,]")
        if not (value := re.match(number + _UNIT, line[key.end() :], re.IGNORECASE)):
            continue
        written = key["before"] or value["after"]
        unit = parse_unit((written or value["beside"]).rstrip("."))
        if unit and unit.base == base:
            return to_number(value["number"]) / unit.per_base, True
        if not written and _SI_KEYS.fullmatch(key["key"]):
            return to_number(value["number"]), False
    return math.nan, False


def _word(lines: list[str], keys: str) -> str:
    found = (re.search(_KEY.format(keys) + _UNIT, line, re.IGNORECASE) for line in lines)
    return next((match["after"] for match in found if match), "")
