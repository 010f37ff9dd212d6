"""Read one-bit wires from a value change dump (IEEE 1364).

pyvcd is not used: it refuses names with spaces, which logic analysers write, and text that isn't ASCII.
"""

import math
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from temloop.files.choices import Ambiguous, Choices
from temloop.files.instruments.reading import Reading
from temloop.files.rows import quoted, to_number
from temloop.files.text import FilePath, iter_text
from temloop.files.units import parse_unit
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

# VHDL simulators add weak levels, and more kinds of unknown one.
_LEVELS = dict.fromkeys("0lL", 0.0) | dict.fromkeys("1hH", 1.0) | dict.fromkeys("xXzZuUwW-", math.nan)
_QUANTITY = re.compile(r"(\d[\d.]*) ?(\S+)")
_MAX_STAMP_DIGITS = 30

Words = Iterator[tuple[int, str]]


@dataclass
class _Header:
    """`wires` holds the scope, name and code of each; `zero` is the time of stamp 0, in stamps."""

    wires: list[tuple[str, str, str]] = field(default_factory=list)
    timescale: str = ""
    zero: float = 0.0
    rate: float = math.inf
    gaps: list[list[float]] = field(default_factory=list)


def is_vcd(start: str) -> bool:
    return re.search(r"^\s*\$(?:date|version|comment|timescale|scope|var)\s", start[:4096], re.M) is not None


def read_vcd(content: Iterable[bytes], choices: Choices) -> Reading:
    path = choices.path
    choices.refuse_rate()
    choices.pick_run(1)
    words = (
        (number, word)
        for first, block in iter_text(path, content)
        for number, line in enumerate(block.split("\n"), first)
        for word in line.split()
    )
    header = _read_header(path, words)
    scale = _QUANTITY.fullmatch(header.timescale)
    stated, multiple = (parse_unit(scale[2]), to_number(scale[1])) if scale else (None, 1.0)
    if header.timescale and not (stated and stated.base == "s" and multiple > 0):
        raise InputError(f"{path}: the timescale {quoted(header.timescale)} is not a time")
    if not (unit := choices.unit(stated)):
        raise Ambiguous(f"{path}: has no $timescale; name the unit of its times", "time_unit")
    if not header.wires:
        raise InputError(f"{path}: has no one-bit wires; buses and analogue values are not read")

    codes = {name: code for _, name, code in header.wires}
    if any(codes[name] != code for _, name, code in header.wires):
        codes = {scope + name: code for scope, name, code in header.wires}
    names = [list(codes)[at] for at in choices.pick_signals(list(codes))]
    changes, last = _read_changes(path, words, {codes[name] for name in names})
    per_second = unit.per_base / multiple
    signals = []
    for name in names:
        stamp, level = changes[codes[name]].T
        if not len(stamp):
            raise InputError(f"{path}: gives no level for {quoted(name)}")
        settled = np.append(np.diff(stamp) > 0, True)  # the last of several changes at one time
        signals.append(Waveform((stamp[settled] + header.zero) / per_second, level[settled]))
    return Reading(
        names,
        signals,
        [f"a value change dump in steps of {multiple:g} {unit}"],
        end=(last + header.zero) / per_second,
        held=True,
        tick=max(1 / per_second, 1 / header.rate),
        gaps=np.reshape(header.gaps, (-1, 2)),
    )


def _section(words: Words) -> list[str]:
    return list(iter(lambda: next(words, (0, "$end"))[1], "$end"))


def _read_header(path: FilePath, words: Words) -> _Header:
    header, scopes = _Header(), list[str]()
    for line, keyword in words:
        if not keyword.startswith("$"):
            continue
        match keyword, _section(words):
            case "$enddefinitions", _:
                return header
            case "$timescale", body:
                header.timescale = " ".join(body)
            case "$timezero", [stamp] if math.isfinite(to_number(stamp)):
                header.zero = to_number(stamp)
            case "$scope", body:
                scopes.append(" ".join(body[1:]) + ".")
            case "$upscope", _:
                del scopes[-1:]
            case "$var", [kind, "1", code, *name] if name and kind not in ("real", "string", "event"):
                header.wires.append(("".join(scopes), " ".join(name).replace(" [", "["), code))
            case "$comment", ["gap", start, end] if to_number(start) <= to_number(end):
                header.gaps.append([to_number(start), to_number(end)])
            case "$comment", ["Acquisition", *_, "at", rate, text] if to_number(rate) > 0:
                header.rate = to_number(rate) / unit.per_base if (unit := parse_unit(text)) else math.inf
            case "$timezero", body:
                raise InputError(f"{path}, line {line}: the $timezero {quoted(' '.join(body))} is no number")
    raise InputError(f"{path}: is cut short: it has no $enddefinitions")


def _read_changes(path: FilePath, words: Words, codes: set[str]) -> tuple[dict[str, Floats], int]:
    """Rows of stamp and level for each code, and the last stamp of all."""
    changes = {code: array("d") for code in codes}
    now = 0
    for line, word in words:
        kind, rest = word[0], word[1:]
        if kind == "#" and rest.isdecimal() and len(rest) <= _MAX_STAMP_DIGITS:
            if int(rest) < now:
                raise InputError(f"{path}, line {line}: time {rest} is earlier than the one before")
            now = int(rest)
        elif kind in _LEVELS and rest:
            if rest in changes:
                changes[rest].extend((now, _LEVELS[kind]))
        elif kind in "bBrRsS":
            if (code := next(words, (0, ""))[1]) in changes:
                changes[code].extend((now, _LEVELS.get(word[-1], math.nan)))
        elif word == "$comment":
            _section(words)
        elif kind != "$":  # $dumpvars and its like only bracket ordinary changes
            raise InputError(f"{path}, line {line}: {quoted(word)} is neither a time nor a change of value")
    return {code: np.array(pairs).reshape(-1, 2) for code, pairs in changes.items()}, now
