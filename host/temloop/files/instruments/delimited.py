"""Read signals from CSV and other text tables: oscilloscopes, logic analysers and simulators' exports."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from temloop.files.choices import Choices
from temloop.files.instruments import rewriting
from temloop.files.instruments.reading import Reading, check_samples, ignored, in_base_unit, split_runs
from temloop.files.instruments.settings import Settings, read_settings
from temloop.files.instruments.structure import Column, Structure, find_structure
from temloop.files.instruments.timebase import find_axes, find_time_base, is_sigrok
from temloop.files.rows import HEAD_LINES, Layout, Rows, find_layout, is_number, quoted, split_cells
from temloop.files.text import iter_text
from temloop.files.units import parse_unit
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

MOST_BITS, COMMENT_LINES = 32, 20
_DECIBELS = re.compile(r"[(\[]dB|\bdB scale")
_SCALE = re.compile(r"\b(?:vertical|y|v)[ _]?(?:scale|mult|inc)|/div", re.IGNORECASE)


def read_delimited(content: Iterable[bytes], choices: Choices) -> Reading:
    path = choices.path
    blocks: rewriting.Blocks = (
        (line, rewriting.undecorated(text)) for line, text in iter_text(path, content)
    )
    lines = next(blocks, (1, ""))[1].split("\n")
    if base := rewriting.word_base(lines[:HEAD_LINES]):
        blocks = ((line, rewriting.words_as_numbers(text, base)) for line, text in blocks)
        lines = rewriting.words_as_numbers("\n".join(lines), base).split("\n")
    lines = rewriting.without_numbered_headings(lines, read_settings(lines[:COMMENT_LINES]).sigrok_channels)
    structure = find_structure(path, lines[:HEAD_LINES])
    if (place := rewriting.stamps_place(lines[:HEAD_LINES])) is not None and not _has_own_times(structure):
        fractions = any(column.is_fraction for column in structure.columns)
        as_counts = rewriting.stamps_as_counts(path, with_milliseconds=fractions)
        blocks, lines = (
            ((line, as_counts(text)) for line, text in blocks),
            as_counts("\n".join(lines)).split("\n"),
        )
        structure = find_structure(path, lines[:HEAD_LINES])
        rewriting.check_first_stamp(path, lines[: structure.start])
        whole = [column for column in structure.columns if not column.is_fraction]
        structure = _with_stamps(replace(structure, columns=whole), place, choices)
    if base and choices.changes_only:
        return _bits(_read_table(structure, lines, blocks, replace(choices, names=())), choices)
    return _read_table(structure, lines, blocks, choices)


def _has_own_times(structure: Structure) -> bool:
    """Beside its stamps, as a column of seconds."""
    return any(column.is_time and column.rises and not column.is_fraction for column in structure.columns)


def _with_stamps(structure: Structure, at: int, choices: Choices) -> Structure:
    """A rate may refine stamps that are rounded or even. It can't replace those of a list of changes.

    A unit of time speaks of the column after them, such as a board's own clock beside its computer's.
    """
    columns = structure.columns
    steps, others = np.diff(columns[at].sample), [*columns[:at], *columns[at + 1 :]]
    if choices.rate and len(steps) and (steps.min() == 0 or np.ptp(steps) < steps.min() / 2):
        return replace(structure, columns=others)
    if choices.time_unit and len(others) > at + 1 and others[at].rises:
        return replace(structure, columns=others[at:])
    heading = "Time [s]" if columns[at].heading.endswith("[s]") else "time"
    stamps = replace(columns[at], heading=heading, unit="ps", of_day=True)
    return replace(structure, columns=[*others[:at], stamps, *others[at:]])


def _bits(reading: Reading, choices: Choices) -> Reading:
    names, word = [f"bit {bit}" for bit in range(MOST_BITS)], reading.signals[0]
    picked = choices.pick_signals(names)
    signals = [Waveform(word.time, word.value // 2**bit % 2) for bit in picked]
    return replace(reading, names=[names[bit] for bit in picked], signals=signals, held=True)


def _read_table(
    structure: Structure, lines: list[str], blocks: rewriting.Blocks, choices: Choices
) -> Reading:
    path, settings = choices.path, read_settings(structure.remarks)
    axes = find_axes(structure.columns, choices)
    signals = _name_signals([column for column in structure.columns if column not in axes], settings)
    if not signals:
        remedy = (
            "a table of decoded messages is neither a waveform nor edges, so export the raw channels"
            if structure.width > 1
            else "if they are those of spikes, name their unit or tick with --time-unit"
        )
        raise InputError(f"{path}: has times but no column of numbers beside them; {remedy}")
    # A file that is no waveform, or has no time base, says so before it asks for a column.
    picked = [signals[at] for at in choices.pick_signals([s.label for s in signals])] if choices.names else []
    axis = _axis_of(picked or signals[:1], axes, choices)
    passed_over = []
    if axis and axis.is_time and _is_stated_rate(structure, settings, choices):
        passed_over, axis = [axis.label], None
    base = find_time_base(structure.columns, axis, settings, choices)
    picked = picked or [signals[at] for at in choices.pick_signals([s.label for s in signals])]

    wanted = {column.place: quoted(column.label) for column in ([axis] if axis else []) + picked}
    notes = [base.note, *ignored([*passed_over, *structure.unread])]
    first = structure.start + 1, "\n".join(lines[structure.start :])
    layout = find_layout(path, *first, structure.separator, structure.width, wanted)
    body = rewriting.without_repeats(chain([first], blocks), lines[: structure.start])
    body = rewriting.without_footer(body, structure.separator, structure.columns[0].place, notes)
    if axis:
        body = _without_bare_times(body, structure, axis, picked, notes)
    rows = Rows.join(path, _iter_samples(layout, body, axis is None, choices.changes_only))
    time = base.seconds(rows.values[:, 0])

    runs = split_runs(time)
    falls = np.diff(time, prepend=-np.inf) < 0
    falls[[run.start for run in runs[1:]]] = False
    rows.refuse(falls, 0, "time {} is earlier than the row before")
    wraps = "; if it is a counter that wraps, give --rate" * bool(axis and axis.is_unnamed)
    evidence = f" (the time starts again on line {rows.line[runs[1].start]}{wraps})" if len(runs) > 1 else ""
    run = runs[choices.pick_run(len(runs), evidence)]
    if not len(time):
        raise InputError(f"{path}: has times but no values")
    notes += _bunched(time[run], settings)

    waveforms = []
    for column in picked:
        unit = parse_unit(column.unit) or (settings.value_unit if len(signals) == 1 else None)
        value = rows.values[run, list(wanted).index(column.place) + (axis is None)]
        waveforms.append(Waveform(time[run], in_base_unit(column.label, value, unit, notes)))
        said = column.heading, f"({column.unit})", *structure.remarks[:COMMENT_LINES]
        if not unit and any(map(_DECIBELS.search, said)):
            notes.append("the file speaks of dB: such values have lost their sign, so export them linearly")
        if any(map(_SCALE.search, structure.remarks)) and (value == value.round()).all():
            notes.append("the values may be a converter's counts: the file's vertical scale is not applied")
    by_analyser = is_sigrok(structure.columns, settings) or (
        axis is not None and axis.heading.endswith("[s]")
    )
    held = by_analyser and all(np.isin(waveform.value, (0, 1)).all() for waveform in waveforms)
    return Reading(
        [column.label for column in picked], waveforms, notes, float(time[run][-1]), held, base.tick
    )


def _is_stated_rate(structure: Structure, settings: Settings, choices: Choices) -> bool:
    """Whether the user chose the file's own rate over its times. A list of changes skips samples."""
    lists_changes = choices.changes_only or is_sigrok(structure.columns, settings)
    return choices.rate is not None and choices.rate == settings.rate and not lists_changes


def _bunched(time: Floats, settings: Settings) -> list[str]:
    """A note if most samples come far sooner than the stated rate allows, as a computer stamps a packet."""
    steps, rate = np.diff(time[:HEAD_LINES]), settings.rate
    if rate and settings.sure and len(steps) and 0 < np.median(steps) < 0.5 / rate:
        return [f"the times don't keep to the stated rate: --rate {rate:.12g} spaces the samples evenly"]
    return []


def _iter_samples(
    layout: Layout, blocks: Iterable[tuple[int, str]], numbered: bool, changes_only: bool
) -> Iterator[Rows]:
    """Rows whose first column is the file's axis or, if `numbered`, the row's number."""
    seen = kept = 0
    for block in blocks:
        rows = layout.read(*block)
        values, line = rows.values, rows.line
        if numbered:
            values = np.column_stack([np.arange(seen, seen + len(line)), values])
        seen += len(line)
        if changes_only and len(line):
            steps = np.diff(values, axis=0)
            falls = steps[:, 0] < 0  # both rows of a fall are needed to find or refuse it
            keep = np.append(True, falls | steps[:, 1:].any(axis=1)) | np.append(falls, True)
            values, line = values[keep], line[keep]
        kept += len(line)
        check_samples(layout.path, kept)
        yield Rows(layout.path, values, line)


def _name_signals(signals: list[Column], settings: Settings) -> list[Column]:
    """Some files name their channels among the settings. Columns that share a heading go by their places."""
    names = settings.sigrok_channels or [signals[0].heading or settings.source for _ in signals[:1]]
    headings = [column.heading for column in signals]
    if settings.sigrok_channels and headings[len(names) :] == ["Trigger"]:
        names = [*names, "Trigger"]
    if len(names) != len(signals) or set(names) == set(headings):
        names = headings
    return [
        replace(column, heading=name if names.count(name) == 1 else "")
        for column, name in zip(signals, names, strict=True)
    ]


def _axis_of(signals: list[Column], axes: list[Column], choices: Choices) -> Column | None:
    """The time column to the left of the signals, or any other, or failing that an index."""
    axes = [axis for axis in axes if axis.is_time] or axes
    if not axes:
        return None
    own = [next((axis for axis in reversed(axes) if axis.place < s.place), axes[0]) for s in signals]
    if any(axis is not own[0] for axis in own):
        raise InputError(f"{choices.path}: has a time column for each channel; export them with a single one")
    return own[0]


def _without_bare_times(
    blocks: rewriting.Blocks, structure: Structure, axis: Column, picked: list[Column], notes: list[str]
) -> Iterator[tuple[int, str]]:
    """Drop rows at either end that have a time and no values, as for the unfilled part of a screen."""
    places = [column.place for column in structure.columns if column.place > axis.place or column in picked]

    def trimmed(text: str, direction: int) -> str:
        lines = text.split("\n")
        for at in range(len(lines))[::direction]:
            cells = split_cells(lines[at], structure.separator)
            timed = axis.place < min(len(cells), lines[at].count(structure.separator))
            if (
                places
                and timed
                and is_number(cells[axis.place])
                and not any(cells[place] for place in places if place < len(cells))
            ):
                lines[at] = ""
                dropped.append(at)
            elif cells:
                break
        return "\n".join(lines)

    dropped: list[int] = []
    line, text = next(blocks)
    text = trimmed(text, 1)
    for following in blocks:
        yield line, text
        line, text = following
    yield line, trimmed(text, -1)
    if dropped:
        notes.append(f"left out rows with no value at the ends: {len(dropped)}")
