"""Spike and event tables: written at full precision, read as spreadsheets and editors save them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np

from temloop.files.rows import (
    HEAD_LINES,
    SEPARATORS,
    Rows,
    find_layout,
    is_comment,
    is_number,
    quoted,
    split_cells,
)
from temloop.files.text import FilePath, iter_bytes, iter_text
from temloop.files.units import NO_UNIT, Unit, is_time_name, parse_unit, split_heading
from temloop.model.errors import InputError
from temloop.model.records import DecodedEvents, DecodedWaveform, Events, Spikes, Waveform

SPIKE_HEADER = "time,channel,polarity"
EVENT_HEADER = "time,amplitude,time_std,amplitude_std,status"
WAVEFORM_HEADER = "time,value,value_std"
MAX_EVENT_BYTES = 1 << 30


def format_spikes(spikes: Spikes, *, header: bool = True) -> str:
    """A spike table, or with `header=False` the lines that one more batch adds to it."""
    columns = spikes.time.tolist(), spikes.channel.tolist(), spikes.polarity.tolist()
    rows = [f"{time!r},{channel},{polarity}\n" for time, channel, polarity in zip(*columns, strict=True)]
    rows.append("")
    for start, end in sorted(spikes.gaps.tolist(), reverse=True):
        following = np.searchsorted(spikes.time, start, side="right")
        rows[following] = f"# gap {start!r} {end!r}\n{rows[following]}"
    return f"{SPIKE_HEADER}\n" * header + "# restart\n" * spikes.restarted + "".join(rows)


def format_events(events: Events, *, header: bool = True) -> str:
    """An event table. Decoded events have all five columns, and others the first two."""
    names = EVENT_HEADER.split(",")
    return _format_columns(events, names if isinstance(events, DecodedEvents) else names[:2], header)


def format_waveform(waveform: Waveform, *, header: bool = True) -> str:
    """A table of `time,value`, with `value_std` if it was decoded."""
    names = WAVEFORM_HEADER.split(",")
    return _format_columns(waveform, names if isinstance(waveform, DecodedWaveform) else names[:2], header)


def format_decoded(found: Events | Waveform, *, header: bool = True) -> str:
    return (
        format_events(found, header=header)
        if isinstance(found, Events)
        else format_waveform(found, header=header)
    )


def _format_columns(record: object, names: list[str], header: bool) -> str:
    rows = zip(*(map(str, getattr(record, name).tolist()) for name in names), strict=True)
    return "".join(",".join(row) + "\n" for row in chain([names] * header, rows))


def read_events(path: FilePath) -> Events:
    """Read the `time` and `amplitude` columns of an event table."""
    rows = Rows.join(path, iter_rows(path, iter_bytes(path, limit=MAX_EVENT_BYTES), ["time", "amplitude"]))
    check_order(rows, -math.inf)
    return Events(*rows.values.T.copy())


def has_column(path: FilePath, name: str) -> bool:
    """Whether a table's header has the time and this."""
    try:
        lines = next(iter_text(path, iter_bytes(path)), (1, ""))[1].split("\n", HEAD_LINES)[:HEAD_LINES]
        return bool(_find_header(path, lines, ["time", name]))
    except InputError:
        return False


def read_annotations(path: FilePath) -> Events:
    """Read events whose amplitudes may be unknown, and are then NaN."""
    if has_column(path, "amplitude"):
        return read_events(path)
    rows = Rows.join(path, iter_rows(path, iter_bytes(path, limit=MAX_EVENT_BYTES), ["time"]))
    check_order(rows, -math.inf)
    return Events(rows.values[:, 0], np.full(len(rows.values), math.nan))


def check_order(rows: Rows, previous: float) -> None:
    early = np.diff(rows.values[:, 0], prepend=previous) < 0
    rows.refuse(early, 0, "time {} is earlier than the row before; sort the rows by time")


def iter_rows(
    path: FilePath, content: Iterable[bytes], names: list[str], time_unit: Unit | None = None
) -> Iterator[Rows]:
    """The named columns in SI units, block by block. `time_unit` is for times that state none."""
    blocks = iter_text(path, content)
    lines = next(blocks, (1, ""))[1].split("\n", HEAD_LINES)
    at, separator, headings = _find_header(path, lines[:HEAD_LINES], names)
    found = [_column_name(heading) for heading in headings]
    for name in names:
        if found.count(name) > 1:
            raise InputError(f"{path}, line {at + 1}: two columns are headed {name!r}")
    columns = {found.index(name): name for name in names}
    units = [split_heading(heading)[1] for heading in headings]
    below = split_cells(lines[at + 1], separator) if at + 1 < len(lines) else []
    if below and not any(map(is_number, below)) and _is_units_row(below, found.index("time")):
        units = [
            cell if cell not in NO_UNIT else own for cell, own in zip_longest(below, units, fillvalue="")
        ]
        lines[at + 1] = ""
    scale = [_column_unit(path, at + 1, name, units[column]).per_base for column, name in columns.items()]
    if time_unit and not units[found.index("time")]:
        scale[names.index("time")] = time_unit.per_base

    # A gap or a restart counts above the header too.
    above = [split_cells(line, separator) for line in lines[:at]]
    comments = tuple((n, " ".join(cells)) for n, cells in enumerate(above, 1) if cells and is_comment(cells))
    first = at + 2, "\n".join(lines[at + 1 :])
    layout = find_layout(path, *first, separator, len(headings), columns)
    for block in chain([first], blocks):
        rows = layout.read(*block)
        yield replace(rows, values=rows.values / scale, comments=comments + rows.comments)
        comments = ()


def time_headings(path: FilePath, start: str) -> dict[str, str]:
    """The unit's text of each column by its name, if the beginning of a file has a header with the time."""
    lines = start.split("\n")[:HEAD_LINES]
    for names in (["time", "polarity"], ["time", "channel"], ["time"]):
        with suppress(InputError):
            headings = _find_header(path, lines, names)[2]
            return {_column_name(heading): split_heading(heading)[1] for heading in headings}
    return {}


def _is_units_row(cells: list[str], time_column: int) -> bool:
    unit = cells[time_column] if time_column < len(cells) else ""
    return not is_comment(cells) and (unit in NO_UNIT or parse_unit(unit) is not None)


def _column_name(heading: str) -> str:
    name = split_heading(heading.lstrip("# "))[0].lower()
    return "time" if is_time_name(name) else "channel" if name in ("ch", "chan") else name


def _column_unit(path: FilePath, line: int, name: str, text: str) -> Unit:
    unit = parse_unit(text)
    if name == "time" and text and (unit is None or unit.base != "s"):
        raise InputError(f"{path}, line {line}: {quoted(text)} is not a unit of time, such as s, ms or us")
    return unit if unit and name in ("time", "amplitude") else Unit("")


def _find_header(path: FilePath, lines: Sequence[str], names: list[str]) -> tuple[int, str, list[str]]:
    """The index, separator and cells of the line that heads the table, below any title."""
    header: tuple[int, str, list[str]] | None = None
    nearest: tuple[int, list[str]] = (0, names)
    for at, line in enumerate(lines):
        splits = {separator: split_cells(line.lstrip("# "), separator) for separator in SEPARATORS}
        if header and not line.startswith("#") and any(map(is_number, splits[header[1]])):
            break
        for separator, cells in splits.items():
            found = {_column_name(cell) for cell in cells if not is_number(cell)}
            missing = [name for name in names if name not in found]
            if len(missing) < len(nearest[1]):
                nearest = at, missing
            if not missing and not (header and line.startswith("#")):
                header = at, separator, cells
                break
    if header:
        return header
    wanted, (at, missing) = ",".join(names), nearest
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: is empty; expected a table headed {wanted}")
    if missing == names:
        raise InputError(f"{path}: has no header; put the line {wanted} above the first row")
    hint = "; for a logic analyser's file, name its wires with --up" if "polarity" in missing else ""
    raise InputError(
        f"{path}, line {at + 1}: the header {quoted(lines[at])} has no {' or '.join(missing)} column; "
        f"expected a table headed {wanted}{hint}"
    )
