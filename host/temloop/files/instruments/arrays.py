"""Read signals from a file's arrays. Each has the times and settings of its struct, or of one round it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from temloop.files.choices import RATES, Ambiguous, Choices
from temloop.files.instruments.reading import Reading, check_values, ignored, in_base_unit, split_runs
from temloop.files.instruments.settings import Settings, read_settings
from temloop.files.instruments.stored import Arrays, Stored
from temloop.files.instruments.structure import Column
from temloop.files.instruments.timebase import find_axes, find_time_base
from temloop.files.rows import HEAD_LINES, quoted
from temloop.files.units import Unit, is_time_name, parse_unit, split_heading
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

# The names under which programs save a rate in hertz; a step and a start in seconds; and how to scale counts.
RATE_NAMES = "fs", "sr", "rate", "samplerate", "sample_rate"
STEP_NAMES, UNIT_NAMES = ("dt", "interval", "tinterval", "xinc"), ("unit", "units", "yunit", "yunits")
START_NAMES, GAIN_NAME, ZERO_NAME = ("tstart", "xorg"), "yinc", "yorg"
AGREEMENT = 1e-4


def read_arrays(arrays: Arrays, choices: Choices) -> Reading:
    path, stored, columns = choices.path, arrays.columns, _columns(arrays, choices)
    paired = _own_times(columns, stored)
    axes = [each for each in columns if each.is_time] if paired else find_axes(columns, choices)
    if not (signals := [column for column in columns if column not in (*axes, *paired.values())]):
        raise InputError(
            f"{path}: has times but no values; if they are spikes, name their unit with --time-unit"
        )
    labels = [stored[each.place].within + each.label for each in columns]
    picked = [signals[at] for at in choices.pick_signals([labels[each.place] for each in signals])]
    own = stored[picked[0].place]
    axis = paired.get(picked[0].place) or _axis_for(own, axes, stored)
    values = _values_for(own, arrays)
    settings, used = _settings(values, choices)
    base, lists = find_time_base(columns, axis, settings, choices), dict[int, Floats]()
    for at in (each.place for each in (*filter(None, [axis]), *picked)):
        if stored[at].length != own.length:
            raise InputError(
                f"{path}: {quoted(labels[at])} has {stored[at].length} values, where {own.length} are needed"
            )
        check_values(path, labels[at], lists.setdefault(at, stored[at].read(own.length)))
    time = base.seconds(lists[axis.place] if axis else np.arange(own.length, dtype=float))
    run = (runs := split_runs(time))[choices.pick_run(len(runs))]
    if (falls := np.diff(time[run]) < 0).any():
        raise InputError(f"{path}, sample {run.start + falls.argmax() + 2}: is earlier than the one before")
    scaled = {GAIN_NAME, ZERO_NAME} if GAIN_NAME in values else set()
    gain, zero = (_number(values, name, choices) for name in (GAIN_NAME, ZERO_NAME)) if scaled else (1.0, 0.0)
    # A unit among the settings is the values' only where their struct holds no others.
    is_alone = sum(stored[each.place].within == own.within for each in signals) == 1
    units = {name: unit for name in UNIT_NAMES if is_alone and (unit := parse_unit(str(values.get(name))))}
    notes, waveforms = [base.note], []
    for each in picked:
        unit, value = parse_unit(each.unit) or next(iter(units.values()), None), lists[each.place][run]
        waveforms.append(Waveform(time[run], in_base_unit(each.label, gain * value + zero, unit, notes)))
    used = {*scaled, *units, *(() if axis and not axis.is_index else used - {*UNIT_NAMES})}
    spelled = {name.lower(): name for _, name in arrays.values}
    notes += ignored([*(spelled[name] for name in values if name not in used), *arrays.unusable])
    return Reading(
        [labels[each.place] for each in picked], waveforms, notes, float(time[run][-1]), tick=base.tick
    )


def _columns(arrays: Arrays, choices: Choices) -> list[Column]:
    for name, cause in arrays.unusable.items():
        if name in choices.names or not arrays.columns:
            raise InputError(f"{choices.path}: {quoted(name or 'its array')} {cause}")
    if not arrays.columns:
        raise InputError(f"{choices.path}: holds no list or matrix of real numbers")
    headings = (
        "" if "column " in each.name and not at else each.name for at, each in enumerate(arrays.columns)
    )
    return [
        Column(at, heading, split_heading(each.name)[1], each.read(HEAD_LINES).tolist())
        for at, (heading, each) in enumerate(zip(headings, arrays.columns, strict=True))
    ]


def _own_times(columns: list[Column], stored: list[Stored]) -> dict[int, Column]:
    """By a signal's place: the list that has its name and a word for time, as `ecg_time` has for `ecg`."""
    places, found = {each.within + each.name: at for at, each in enumerate(stored)}, {}
    for column, each in zip(columns, stored, strict=True):
        words = each.name.split("_")
        rest = each.within + "_".join(word for word in words if not is_time_name(word))
        if column.rises and places.get(rest, column.place) != column.place:
            found[places[rest]] = column
    return found


def _axis_for(signal: Stored, axes: list[Column], stored: list[Stored]) -> Column | None:
    """The innermost times that it can see; or else an index."""
    seen = [each for each in axes if signal.within.startswith(stored[each.place].within)]
    times = [each for each in seen if each.is_time]
    return max(times, key=lambda each: len(stored[each.place].within), default=seen[-1] if seen else None)


def _values_for(signal: Stored, arrays: Arrays) -> dict[str, Any]:
    """By their names in small letters. An inner struct's win."""
    outer_first = sorted(arrays.values.items(), key=lambda item: len(item[0][0]))
    return {name.lower(): value for (within, name), value in outer_first if signal.within.startswith(within)}


def _number(values: dict[str, Any], name: str, choices: Choices) -> float:
    value = values.get(name, 0.0)
    if isinstance(value, str | bytes) or not math.isfinite(value):
        raise InputError(f"{choices.path}: {quoted(name)} is not a finite number")
    return float(value)


def _settings(values: dict[str, Any], choices: Choices) -> tuple[Settings, set[str]]:
    """And the names that went into them."""
    lines = {name: f"{name}: {value}" for name, value in values.items()}
    settings, nothing = read_settings(list(lines.values())), read_settings([])
    used = {name for name, line in lines.items() if read_settings([line]) != nothing}
    per_second = (settings.axis_unit or Unit("s")).per_base
    numbers = {
        name: _number(values, name, choices)
        for name in (*RATE_NAMES, *STEP_NAMES)
        if name in values and not isinstance(values[name], str)
    }
    rates = {
        name: number if name in RATE_NAMES else float(f"{per_second / number:.15g}")
        for name, number in numbers.items()
        if number > 0
    }
    if choices.rate is None and rates and max(rates.values()) > (1 + AGREEMENT) * min(rates.values()):
        raise Ambiguous(
            f"{choices.path}: {' and '.join(map(quoted, rates))} disagree; give its samples a second", "rate"
        )
    for rate in (each for each in rates.values() if RATES[0] <= each <= RATES[1]):
        settings = replace(settings, rate=rate, sure=True)
    for name in (each for each in START_NAMES if each in values):
        settings = replace(settings, start=_number(values, name, choices) / per_second)
    return settings, used | {*rates, *START_NAMES}
