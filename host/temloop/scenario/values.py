"""The kinds of value that a scenario holds, and the base of its tables."""

import math
import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from temloop.files.units import SI_POWERS

_POWERS = SI_POWERS | {"%": -2, "R": 0, "meg": 6, "Meg": 6, "MEG": 6}
_PREFIX = "|".join(sorted(_POWERS, key=len, reverse=True))
_UNIT = "(?:s|Hz|F|V|A|C|Ω|Ω|[oO]hms?|V/s|rad/s|/s)?"
# 4.7n, 10 kHz and 2%; then the parts list's way, 4k7.
_PREFIXED = re.compile(rf"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eE]([-+]?\d{{1,3}}))? ?({_PREFIX}){_UNIT}")
_INFIXED = re.compile(r"(\d+)([pnuµμmRkKMG])(\d+)")


def parse_quantity(value: object) -> float:
    """Read a number, or text such as `10k`, `4.7nF`, `4k7` or `2%`. M is mega and m is milli."""
    number = math.nan
    if isinstance(value, str):
        if match := _PREFIXED.fullmatch(value.strip()):
            number = float(f"{match[1]}e{int(match[2] or 0) + _POWERS[match[3]]}")
        elif match := _INFIXED.fullmatch(value.strip()):
            number = float(f"{match[1]}.{match[3]}e{_POWERS[match[2]]}")
    elif isinstance(value, int | float) and not isinstance(value, bool):
        number = float(str(value))  # a huge integer becomes inf, where float() would raise
    if not math.isfinite(number):
        raise ValueError(f'must be a finite number, such as 0.002, "10k" or "4.7n", not {value!r:.40}')
    return number


def _both_ends(value: object) -> object:
    ends = value if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2:
        raise ValueError("must be one number, or [least, most]")
    return ends


def _in_order(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError(f"must be [least, most], but {ends[0]:g} is above {ends[1]:g}")
    return ends


def _from_scenario_folder(file: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "."), file.expanduser()).absolute()


Quantity = Annotated[float, BeforeValidator(parse_quantity)]
Positive = Annotated[Quantity, Field(gt=0)]
NotNegative = Annotated[Quantity, Field(ge=0)]
Range = Annotated[tuple[Positive, Positive], BeforeValidator(_both_ends), AfterValidator(_in_order)]
# Relative to the scenario file.
File = Annotated[Path, AfterValidator(_from_scenario_folder)]


class Table(BaseModel):
    """A table of the scenario file. It refuses keys that it doesn't know."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
