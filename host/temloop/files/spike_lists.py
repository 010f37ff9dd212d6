"""Read lists of spikes: our own table, a time tagger's times and channels, or bare times."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from temloop.files.choices import Ambiguous, Choices
from temloop.files.edges import Wire
from temloop.files.instruments.stored import Arrays, Stored
from temloop.files.instruments.structure import has_decimal_commas
from temloop.files.resolution import infer_tick
from temloop.files.rows import (
    HEAD_LINES,
    SEPARATORS,
    Rows,
    find_layout,
    is_number,
    quoted,
    split_cells,
    to_number,
)
from temloop.files.tables import SPIKE_HEADER, check_order, iter_rows, time_headings
from temloop.files.text import FilePath, iter_bytes, iter_text, preview
from temloop.files.units import Unit, is_time_name, parse_unit, split_heading
from temloop.model.errors import InputError
from temloop.model.records import Floats, Spikes

MAX_CHANNELS = 256
SHORT_BATCH = 100  # spikes
# In seconds. A float holds times more coarsely than this after about three months, as those since 1970 are.
FINEST_KEPT = 1e-9

_TIME, _CHANNEL, _POLARITY = range(3)
NAMES = SPIKE_HEADER.split(",")


def lists_spikes(choices: Choices, start: str) -> bool:
    """Whether the beginning of a text file is that of a list of spikes."""
    headings, rows = time_headings(choices.path, start), _last_rows(start)
    if headings:
        return _are_of_spikes(headings, choices) and (
            "polarity" in headings or choices.changes_only or max(map(len, rows), default=0) <= len(headings)
        )
    if (
        choices.changes_only
        and rows
        and all(len(row) == 2 for row in rows)
        and any(to_number(row[1]) > 1 and row[1].isdigit() for row in rows)
    ):
        raise InputError(
            f"{choices.path}: has no header; if it is a time tagger's, put the line time,channel above it"
        )
    if choices.time_unit and is_bare_list(start):
        return True
    # With no header, a spike table must not pass for two waveforms.
    tabled = all(len(row) == len(NAMES) and row[1].isdigit() and row[2].lstrip("+-") == "1" for row in rows)
    return bool(rows) and tabled and choices == Choices(choices.path)


def is_bare_list(start: str) -> bool:
    return {len(row) for row in _last_rows(start)} == {1}


def holds_counts(start: str) -> bool:
    """Whether its numbers are all whole, as a timer's are."""
    return all(cell.lstrip("+-").isdigit() for row in _last_rows(start) for cell in row)


def _are_of_spikes(names: Collection[str], choices: Choices) -> bool:
    is_column_chosen = bool(choices.names) and not choices.changes_only
    tagged = {"time", "channel"} <= {*names} and choices.changes_only
    return (
        tagged
        or "polarity" in names
        or ({*names} - {"index", "channel"} == {"time"} and not is_column_chosen)
    )


def _last_rows(start: str) -> list[list[str]]:
    lines = [
        line for line in start.split("\n")[:-1][:HEAD_LINES] or [start] if re.match(r'[\s"]*[-+.]?\d', line)
    ]
    # Times can't repeat, so whole parts that do are those of decimal commas.
    wholes = [line.partition(",")[0] for line in lines]
    order = SEPARATORS if has_decimal_commas(lines) or len(set(wholes)) < len(wholes) else [",", *SEPARATORS]
    splits = ([split_cells(line, separator) for line in lines[-10:]] for separator in order)
    return next((rows for rows in splits if all(is_number(cell) for row in rows for cell in row)), [[""] * 9])


def iter_spike_table(
    path: FilePath,
    *,
    channels: int | None = None,
    content: Iterable[bytes] | None = None,
    wires: Sequence[Wire] = (),
    time_unit: str | None = None,
    warn: Callable[[str], object] = lambda sentence: None,
) -> Iterator[Spikes]:
    """Read a list of spikes in batches, at least one, each with the tick that its times show.

    channels: how many the machine has. A spike on any other is refused with its line number.
    content: the file's bytes, from a caller that has begun to read them; a pipe can't be opened twice.
    wires: which of a time tagger's channels are which spikes.
    """
    chunks = iter(iter_bytes(path) if content is None else content)
    first = next(chunks, b"")
    headings, whole = (
        time_headings(path, preview(first)),
        (chunk for part in ([first], chunks) for chunk in part),
    )
    unit = Choices(path, time_unit=time_unit).unit(parse_unit(headings.get("time", "")))
    if not headings and unit:
        return _batches(_bare_times(path, whole, unit), ["time"], True, channels, wires, warn)
    listed = _are_of_spikes(headings, Choices(path, changes_only=bool(wires)))
    names = [name for name in NAMES if name in headings] if listed else NAMES
    if ignored := [name for name in headings if name and name not in (*names, "index")] * listed:
        warn(f"{path}: ignored the column(s) {', '.join(map(quoted, ignored))}")
    # temloop's own table is in seconds, whatever its numbers.
    is_ours = names == NAMES and bool(re.search(r"(?i)\btime\b", preview(first)))
    return _batches(iter_rows(path, whole, names, unit), names, bool(unit) or is_ours, channels, wires, warn)


def spikes_in(
    arrays: Arrays,
    choices: Choices,
    channels: int | None,
    wires: Sequence[Wire],
    warn: Callable[[str], object],
) -> Iterator[Spikes] | None:
    """None unless their names show that they are spikes, or the user gave a unit of time to a lone array.

    A chosen column that ascends is one too, where no other could be its times.
    """
    columns = arrays.columns
    if choices.time_unit and choices.names and not wires and not any(map(_is_headed_time, columns)):
        chosen = columns[choices.pick_signals([each.within + each.name for each in columns])[0]]
        if _ascends(chosen) and not _ascends(columns[0]):
            columns = [chosen]
    split = {split_heading(each.name): each for each in columns}
    named = {
        "time" if is_time_name(name) else name.lower(): (unit, column)
        for (name, unit), column in split.items()
    }
    if len(named) == 1 and choices.time_unit:
        named = {"time": next(iter(named.values()))}
    elif not ("time" in named and len(named) > 1 and _are_of_spikes(named, choices)):
        return None
    names, unit = [name for name in NAMES if name in named], choices.unit(parse_unit(named["time"][0]))
    if len(named) < len(columns):
        raise InputError(f"{choices.path}: holds several lists of spikes; save one of them alone")
    if len({named[name][1].length for name in names}) > 1:
        raise InputError(f"{choices.path}: {' and '.join(names)} differ in length")
    values = np.column_stack([named[name][1].read(named[name][1].length) for name in names])
    values[:, _TIME] /= unit.per_base if unit else 1.0
    rows = Rows(choices.path, values, np.arange(1, len(values) + 1))
    rows.refuse(~np.isfinite(values[:, _TIME]), _TIME, "time {} is not a finite number")
    return _batches([rows], names, bool(unit) or names == NAMES, channels, wires, warn)


def _is_headed_time(column: Stored) -> bool:
    return is_time_name(split_heading(column.name)[0])


def _ascends(column: Stored) -> bool:
    return bool((np.diff(column.read(HEAD_LINES)) >= 0).all())


def _bare_times(path: FilePath, content: Iterable[bytes], unit: Unit) -> Iterator[Rows]:
    layout = None
    for line, text in iter_text(path, content):
        if layout is None:
            text = re.sub(r"\A(?:[^\W\d].*\n|\s*\n)+", lambda title: "\n" * title[0].count("\n"), text)
            layout = find_layout(path, line, text, ";", 1, {0: "time"})
        rows = layout.read(line, text)
        yield replace(rows, values=rows.values / unit.per_base)


def _batches(
    blocks: Iterable[Rows],
    names: list[str],
    has_unit: bool,
    channels: int | None,
    wires: Sequence[Wire],
    warn: Callable[[str], object],
) -> Iterator[Spikes]:
    latest = np.empty((0, 3))  # the rows that share the latest time
    tick, rounding, marked, path = 0.0, 0.0, 0, ""
    for block in _as_our_table(blocks, names, has_unit, wires, warn):
        for restarted, rows in _split_at_restarts(block):
            if restarted:
                latest = latest[:0]
            previous = latest[0, _TIME] if len(latest) else -math.inf
            check_order(rows, previous)
            _check_spikes(rows, latest, channels)
            time, channel, polarity = rows.values.T
            # A short or idle batch may hide the grid that an earlier one showed.
            tick = infer_tick(time, at_least=0.0 if restarted and len(time) > SHORT_BATCH else tick)
            if (lost := float(np.spacing(np.abs(time).max(initial=0.0)))) > max(FINEST_KEPT, rounding):
                rounding = lost
                warn(
                    f"{rows.path}: its times are so large that they are rounded to {lost:.3g} s; "
                    "subtract the first from all"
                )
            tick = max(tick, rounding)
            gaps = _read_gaps(rows, previous)
            marked, path = marked + len(gaps), str(rows.path)
            yield Spikes(time, channel, polarity, gaps=gaps, tick=tick, restarted=restarted)
            latest = np.vstack([latest, rows.values[-MAX_CHANNELS:]])
            latest = latest[latest[:, _TIME] == latest[-1:, _TIME]]
    if marked:
        warn(f"{path}: has {marked} gap(s) in its spikes, and what came wholly inside one is lost")


def _as_our_table(
    blocks: Iterable[Rows],
    names: list[str],
    has_unit: bool,
    wires: Sequence[Wire],
    warn: Callable[[str], object],
) -> Iterator[Rows]:
    """With no column for it, the channel is 0 and the polarity +1. A polarity of 0 is −1."""
    tagged, lows, heard, path = names == NAMES[:2], set[float](), set[float](), ""
    for at, rows in enumerate(blocks):
        given, path = dict(zip(names, rows.values.T, strict=True)), str(rows.path)
        time = given["time"]
        if wires and not tagged:
            raise InputError(f"{path}: already holds spikes, so it has no wires to name with --up")
        if not (at or has_unit) and len(time) and (time == time.round()).all():
            raise Ambiguous(
                f"{path}: its times are whole numbers with no unit; name it (s, ms, us, ns, ps, or as 8ns)",
                "time_unit",
            )
        channel, polarity = (
            given.get("channel", np.zeros(len(time))),
            given.get("polarity", np.ones(len(time))),
        )
        if tagged:
            heard |= set(np.unique(channel).tolist())
            channel, polarity = _from_tags(path, channel, wires, heard)
        lows |= {low for low in (0.0, -1.0) if low in polarity} if not tagged else set()
        rows = replace(rows, values=np.column_stack([time, channel, polarity]))
        rows.refuse(
            (polarity == 0) & (len(lows) > 1), _POLARITY, "polarity {} stands beside -1 and 1; use two values"
        )
        kept = (polarity != 0) | (not tagged)
        rows.values[polarity == 0, _POLARITY] = -1
        yield rows if kept.all() else replace(rows, values=rows.values[kept], line=rows.line[kept])
    _check_silent_wires(path, wires, heard, warn)


def _check_silent_wires(
    path: str, wires: Sequence[Wire], heard: set[float], warn: Callable[[str], object]
) -> None:
    """Events of one sign leave one of a channel's wires silent. So does a wrong name."""
    live = [wire for wire in wires if to_number(wire.name) in heard]
    for wire in (each for each in wires if each not in live):
        sentence = f"{path}: has no tags on channel {quoted(wire.name)}; it has {_listed(heard)}"
        if wire.channel not in (each.channel for each in live):
            raise InputError(sentence)
        if len(heard) > len(live):
            warn(sentence)


def _from_tags(path: str, tags: Floats, wires: Sequence[Wire], heard: set[float]) -> tuple[Floats, Floats]:
    """Tags of other channels get a polarity of 0."""
    if not wires and len(heard) > 1:
        raise Ambiguous(
            f"{path}: is a time tagger's list of the channels {_listed(heard)}; name that of the -1 spikes "
            "with --down, if any, and that of the +1 spikes",
            "up",
        )
    channel, polarity = np.zeros(len(tags)), np.full(len(tags), float(not wires))
    for wire in wires:
        if not is_number(wire.name) or wire.edge or [each.name for each in wires].count(wire.name) > 1:
            raise InputError(
                f"{path}: is a time tagger's list, so name each channel once by its number, unlike "
                f"{quoted(wire.name)}"
            )
        own = tags == to_number(wire.name)
        channel[own], polarity[own] = wire.channel, wire.polarity
    return channel, polarity


def _listed(tags: set[float]) -> str:
    return ", ".join(f"{tag:g}" for tag in sorted(tags)[:16]) + ", …" * (len(tags) > 16)


def _check_spikes(rows: Rows, latest: Floats, channels: int | None) -> None:
    _, channel, polarity = rows.values.T
    count = MAX_CHANNELS if channels is None else min(channels, MAX_CHANNELS)
    known = "only channel 0" if count == 1 else f"channels 0 to {count - 1}"
    owner = "a table may have" if channels is None else "the machine has"
    unknown = (channel < 0) | (channel >= count) | (channel != np.floor(channel))
    rows.refuse(unknown, _CHANNEL, f"channel {{}} is unknown; {owner} {known}")
    rows.refuse(np.abs(polarity) != 1, _POLARITY, "polarity {} must be 1 or -1")

    time, channel, _ = np.vstack([latest, rows.values]).T
    if (np.diff(time) == 0).any():
        order = np.lexsort((channel, time))
        repeated = np.zeros(len(time), bool)
        repeated[order[1:]] = (np.diff(time[order]) == 0) & (np.diff(channel[order]) == 0)
        cause = "this channel already has a spike at time {}; the row is repeated, or times need more digits"
        rows.refuse(repeated[len(latest) :], _TIME, cause)


def _words(comment: str) -> list[str]:
    return comment.lstrip("#").lower().split()


def _split_at_restarts(rows: Rows) -> Iterator[tuple[bool, Rows]]:
    """Each stretch of rows on one clock, and whether a restart came just before it."""
    restarts = [at for at, (_, comment) in enumerate(rows.comments) if _words(comment) == ["restart"]]
    cuts = np.searchsorted(rows.line, [rows.comments[at][0] for at in restarts]).tolist()
    bounds = [(0, -1), *zip(cuts, restarts, strict=True), (len(rows.line), len(rows.comments))]
    for (start, after), (end, before) in pairwise(bounds):
        part = Rows(
            rows.path, rows.values[start:end], rows.line[start:end], rows.comments[after + 1 : before]
        )
        if after >= 0 or end or part.comments or not restarts:
            yield after >= 0, part


def _read_gaps(rows: Rows, previous: float) -> Floats:
    gaps = []
    for line, comment in rows.comments:
        words = _words(comment)
        if words[:1] != ["gap"] or len(words) == 1 or not is_number(words[1]):
            continue
        start, end = map(to_number, words[1:]) if len(words) == 3 else (math.nan, math.nan)
        if not start <= end:
            raise InputError(f"{rows.path}, line {line}: a gap is written '# gap START END', in that order")
        above = np.searchsorted(rows.line, line)
        if start < (rows.values[above - 1, _TIME] if above else previous):
            raise InputError(
                f"{rows.path}, line {line}: this gap starts before the spike above it; move it up"
            )
        gaps.append((start, end))
    return np.array(gaps)
