"""Work out the time of each row of a table, or say what is missing. No unit is ever assumed."""

import math
import re
from dataclasses import dataclass

import numpy as np

from temloop.files.choices import Ambiguous, Choices
from temloop.files.instruments.reading import split_runs
from temloop.files.instruments.settings import Settings
from temloop.files.instruments.structure import Column
from temloop.files.rows import quoted
from temloop.files.units import Unit, parse_unit
from temloop.model.errors import InputError
from temloop.model.records import Floats

STEP_AGREEMENT = 0.02  # between a time column's step and the stated sample interval

_SECONDS = Unit("s")
_FREQUENCY = re.compile(r"^freq|hz$", re.IGNORECASE)
# Headings whose programs always write seconds: ours, and those of SPICE's text exports.
_SECONDS_HEADINGS = re.compile(
    r"^time,(?:value(?:,value_std)?$|amplitude$|amplitude,time_std)|\b[vi]x?\((?!(?:m?v|[mµun]a)\))"
)


@dataclass(frozen=True)
class TimeBase:
    """time = start + (count − origin) / per_second. The count is the axis column, or the row's number."""

    per_second: float
    note: str
    start: float = 0.0
    tick: float = 0.0
    origin: float = 0.0

    def seconds(self, count: Floats) -> Floats:
        return self.start + (count - self.origin) / self.per_second


def find_axes(columns: list[Column], choices: Choices) -> list[Column]:
    """The columns that say when, not what: those headed as time or index, or else a first one that rises."""
    first = columns[0]
    axes = [column for column in columns if column.is_time or column.is_index]
    if axes and not any(axis.is_time for axis in axes) and choices.rate is None:
        # What follows an index at even steps is a time, whatever its heading.
        axes += [column for column in columns[1:-1] if column.place == axes[0].place + 1 and column.is_even]
    if axes:
        return axes if first in axes or not (first.is_unnamed and first.counts_rows) else [first, *axes]
    if len(columns) == 1:
        return []
    if choices.rate is not None:
        return [first] if first.is_unnamed and first.counts_rows else []
    if choices.time_unit is None and not (first.is_unnamed and first.rises):
        return []
    # Times may follow an index, or begin another block beside the first.
    return [first] + [
        column
        for before, column, after in zip(columns, columns[1:], columns[2:], strict=False)
        if column.is_unnamed and column.rises and after.place == column.place + 1
        if column.place > before.place + 1
        or column.sample == first.sample
        or (before is first and first.counts_rows and column.is_even)
    ]


def find_time_base(
    columns: list[Column], axis: Column | None, settings: Settings, choices: Choices
) -> TimeBase:
    """The time base of a table whose `axis` column, if it has one, holds times or sample numbers."""
    if settings.axis_unit and settings.axis_unit.base != "s":
        raise InputError(f"{choices.path}: is not a waveform in time: its axis is in {settings.axis_unit}")
    first = columns[0]
    if axis is None and first.rises and _FREQUENCY.search(f"{first.heading} {first.unit}"):
        raise InputError(f"{choices.path}: is not a waveform in time: it is a sweep of frequency")
    if axis is None or axis.is_index:
        if choices.time_unit is not None:
            raise Ambiguous(f"{choices.path}: has no time column; give its samples a second", "rate")
        return _counted(columns, axis, settings, choices)
    if is_sigrok(columns, settings):
        return _sigrok_time(axis, settings, choices)

    stated = parse_unit(axis.unit)
    if stated and stated.base != "s":
        raise InputError(f"{choices.path}: is not a waveform in time: {quoted(axis.label)} is in {stated}")
    has_rate = choices.rate is not None or (settings.rate is not None and not axis.is_time)
    if has_rate and axis.counts_rows and not stated and choices.time_unit is None:
        return _counted(columns, axis, settings, choices)
    choices.refuse_rate()
    if axis.of_day and choices.time_unit:
        raise InputError(f"{choices.path}: has times of day, which take no unit")
    unit = choices.unit(stated) or (None if axis.unit else _implied_unit(columns, axis, settings))
    if unit is None:
        other = "give the samples a second with --rate if it counts them, or " if axis.counts_rows else ""
        cause = f"the unknown unit {quoted(axis.unit)}" if axis.unit else "no unit"
        raise Ambiguous(
            f"{choices.path}: the time column, {quoted(axis.label)}, has {cause}; "
            f"{other}name its unit (s, ms, us, ns, min, h, days)",
            "time_unit",
        )
    source = quoted(axis.heading) if axis.heading else axis.label
    note = "times of day counted from the first" if axis.of_day else f"times read from {source}, in {unit}"
    return TimeBase(unit.per_base, note)


def is_sigrok(columns: list[Column], settings: Settings) -> bool:
    return settings.sigrok_channels is not None or any(column.heading == "logic" for column in columns)


def _counted(columns: list[Column], axis: Column | None, settings: Settings, choices: Choices) -> TimeBase:
    in_doubt = not settings.sure and settings.axis_unit not in (None, _SECONDS)
    rate = choices.rate or (None if in_doubt else settings.rate)
    if rate is not None:
        source = "as given" if choices.rate else "from the file's settings"
        return TimeBase(rate, f"{rate:.12g} samples a second, {source}", settings.start, 1 / rate)
    first = columns[0]
    if axis is None and len(columns) > 1 and first.rises:
        raise Ambiguous(
            f"{choices.path}: is not a waveform in time: it is a sweep of {quoted(first.label)}. "
            "If that column does hold times, name their unit",
            "time_unit",
        )
    listed = "name their unit with --time-unit if they are spike times, or else " * (
        len(columns) == 1 and first.rises
    )
    raise Ambiguous(
        f"{choices.path}: has neither times in plain numbers nor a sample rate; {listed}give its samples a "
        "second",
        "rate",
    )


def _implied_unit(columns: list[Column], axis: Column, settings: Settings) -> Unit | None:
    """The unit of a bare time column, where the rest of the file shows it beyond doubt."""
    headings = ",".join(column.heading for column in columns).lower()
    if settings.lecroy or (axis.heading.lower() == "time" and _SECONDS_HEADINGS.search(headings)):
        return _SECONDS
    first_run = axis.sample[split_runs(np.array(axis.sample))[0]]
    step = (first_run[-1] - first_run[0]) / max(len(first_run) - 1, 1)
    if settings.rate is None or not step > 0:
        return settings.axis_unit
    for power in range(0, -13, -3):
        unit = Unit("s", power)
        if math.isclose(step * settings.rate, unit.per_base, rel_tol=STEP_AGREEMENT):
            return unit if settings.sure or settings.axis_unit in (None, unit) else None
    return _SECONDS if settings.axis_unit == _SECONDS else None


def _sigrok_time(axis: Column, settings: Settings, choices: Choices) -> TimeBase:
    """libsigrok 0.5 counts from one sample, in steps rounded down: 41 ns at 24 MHz. Undo both."""
    rate = choices.rate or settings.rate
    if rate is None or choices.time_unit is not None:
        cause = "sigrok rounds the step of its time column, so the times need the samples a second"
        if rate is None:
            raise Ambiguous(f"{choices.path}: {cause}; give them", "rate")
        raise InputError(f"{choices.path}: {cause}, which it states, and not a time unit")
    per_second = 1000 ** max(math.ceil(math.log(rate, 1000) - 1e-9), 0)
    step = max(per_second // rate, 1)
    note = f"{rate:.9g} samples a second"
    if axis.sample[0] > 0 and not np.any(np.array(axis.sample) % step):
        return TimeBase(step * rate, f"{note}, counted from 0", tick=1 / rate, origin=step)
    if axis.sample[0] != 0 or not np.all(np.diff(axis.sample) > 0):
        raise InputError(
            f"{choices.path}: its time column does not fit {note}; export it without one, or as VCD"
        )
    stated = parse_unit(axis.unit)
    return TimeBase(stated.per_base if stated else per_second, note, tick=1 / rate)
