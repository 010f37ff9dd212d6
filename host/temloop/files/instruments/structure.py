"""Find the table in an instrument's text file from its shape, with no list of vendors.

The table is the columns that mostly hold numbers. Above it stand a row of units, a row of headings,
both or neither. All other text, above it or beside it, may hold settings.
"""

import re
from collections import Counter
from dataclasses import dataclass

from temloop.files.rows import (
    HEAD_LINES,
    MAX_CELLS,
    SEPARATORS,
    SPACES,
    is_comment,
    is_number,
    quoted,
    split_cells,
    to_number,
)
from temloop.files.text import FilePath
from temloop.files.units import NO_UNIT, is_time_name, parse_unit, split_heading
from temloop.model.errors import InputError

TAIL_ROWS = 10  # the last rows of a file's head are surely data
SETTING_CELLS = 3  # a setting beside the data has a key, a value and perhaps a unit

_AXIS_NAME = re.compile(r"x|x[- _]?axis|x[- _]?value", re.IGNORECASE)
_INDEX_NAME = re.compile(r"sequence|index|n|nr|no\.?|points?|samples?(?:[ _](?:index|number|no\.?))?", re.I)
_ONE_NUMBER = re.compile(r"\s*[+-]?\d+(?:,\d+(?:e[+-]?\d+)?)?\s*", re.IGNORECASE)
_SURELY_FRACTION = re.compile(r",0\d|-0,")
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+(?:e[-+]?\d+)? ?[pnuµμm]?s", re.IGNORECASE)
_NAMES_KEY = re.compile(r"(?:channel|trace|signal)[ _]?(?:name|title|label)s?\W*|x_value", re.IGNORECASE)
_UNITS_KEY = re.compile(r"(?:(?:v|y|vertical)[ _]?)?units?(?:[ _]?(?:name|label))?\W*", re.IGNORECASE)
_COMPLEX_GAIN = re.compile(r"\ddB,[+-]?\d")

Cells = list[str]


@dataclass(frozen=True)
class Column:
    """A column of numbers. `unit` is the text that stands for its unit, and `sample` its first values."""

    place: int
    heading: str
    unit: str
    sample: list[float]
    of_day: bool = False  # whether they were written as times of day

    @property
    def label(self) -> str:
        return self.heading or f"column {self.place}"

    @property
    def is_time(self) -> bool:
        """A unit alone may be a duration's, a channel's letter, or that of a time of day's fractions."""
        name = split_heading(self.heading)[0]
        by_unit = _is_time_unit(self.unit) and (self.rises or not self.place)
        return is_time_name(name) or (by_unit and "fraction" not in name.lower())

    @property
    def is_fraction(self) -> bool:
        """Whether it may be the milliseconds of a time of day. Those wrap round, or never move."""
        is_clock = self.rises and self.sample == sorted(self.sample)
        return self.heading == "ms" and max(self.sample) < 1000 and not is_clock

    @property
    def is_index(self) -> bool:
        named = _INDEX_NAME.fullmatch(self.unit) or _INDEX_NAME.fullmatch(self.heading)
        return bool(named) and self.rises and all(value.is_integer() for value in self.sample)

    @property
    def is_unnamed(self) -> bool:
        """Whether nothing says what this column measures."""
        return not self.unit and (not self.heading or _AXIS_NAME.fullmatch(self.heading) is not None)

    @property
    def counts_rows(self) -> bool:
        return len(self.sample) > 2 and self.sample == [self.sample[0] + n for n in range(len(self.sample))]

    @property
    def is_even(self) -> bool:
        steps = [after - before for before, after in zip(self.sample, self.sample[1:], strict=False)]
        return len(steps) > 2 and min(steps) > 0 and max(steps) < 1.1 * min(steps)

    @property
    def rises(self) -> bool:
        """Whether it ascends, but for a stray row, which is better refused with its line number."""
        falls = sum(after < before for before, after in zip(self.sample, self.sample[1:], strict=False))
        return len(set(self.sample)) > 1 and falls <= len(self.sample) / 10 and set(self.sample) != {0, 1}


@dataclass(frozen=True)
class Structure:
    """`start` is the index of the first line of data, and `remarks` the text around the table.

    `unread` are the headings of the columns that hold no numbers.
    """

    separator: str
    start: int
    width: int
    columns: list[Column]
    remarks: list[str]
    unread: list[str]


def find_structure(path: FilePath, lines: list[str]) -> Structure:
    """Find the table in a file's first lines."""
    separator = _find_separator(path, lines)
    rows = {at: cells for at, line in enumerate(lines) if (cells := split_cells(line, separator))}
    if max(map(len, rows.values())) > MAX_CELLS:
        raise InputError(f"{path}: has over {MAX_CELLS} cells in a row; put each sample on a row of its own")
    numbers = _find_numbers(rows)
    if not numbers:
        raise _no_table(path)
    places = _common_places(list(numbers.values()))
    # Settings have their keys in a first column that the data leave empty, or end them with a sign.
    keyed = places[0] > 0 and not any(rows[at][0] for at in list(numbers)[-TAIL_ROWS:])
    settings = {at for at, cells in rows.items() if cells[0] and (keyed or cells[0].endswith("="))}
    start = _find_start({at: cells for at, cells in rows.items() if at not in settings}, numbers, places)
    places = _common_places([found for at, found in numbers.items() if at >= start])
    body = [cells for at, cells in rows.items() if at >= start and not is_comment(cells)]
    above = [cells for at, cells in rows.items() if at < start and at not in settings]
    if places[0] >= SETTING_CELLS:  # settings stand to the left of the headings
        above = [[""] * places[0] + cells[places[0] :] for cells in above if len(cells) > places[0]]
    headings, units = _find_headings(above, places)
    listed = [rows[at] for at in sorted(settings) if at < start and len(rows[at]) > places[-1]]
    headings, units = headings or _under(_NAMES_KEY, listed), units or _under(_UNITS_KEY, listed)
    own = _own_names(above, headings, places)

    columns = []
    for place in sorted({*places, *(place for place, heading in enumerate(headings) if heading)}):
        heading = _cell(headings, place)
        unit = (
            _cell(units, place) or split_heading(heading)[1] or (heading if _is_plain_unit(heading) else "")
        )
        sample = [to_number(cells[place]) for cells in body if is_number(_cell(cells, place))]
        if sample:
            columns.append(Column(place, own.get(place, heading), unit, sample))
        elif _heads_time(heading) and _WITH_UNIT.fullmatch(cell := _cell(body[0], place)):
            raise InputError(
                f"{path}, line {start + 1}: {quoted(cell)} has its unit in the cell; put it in the heading"
            )

    # Rows wider than their headings have been split at decimal commas, and must not pass.
    width = len(headings) if places[0] < len(headings) <= places[-1] else max(map(len, body))
    columns = [column for column in columns if column.place < width]
    remarks = [*lines[:start], *_stacked_settings(rows, start, places[-1])]
    remarks += ["\t".join(cells[: places[0]]) for cells in body if places[0] and cells[0]]
    with_words = (place for place in range(len(headings)) if any(_cell(cells, place) for cells in body))
    read = {column.place for column in columns}
    unread = [headings[place] for place in with_words if headings[place] and place not in read]
    return Structure(separator, start, width, columns, remarks, unread)


def _under(key: re.Pattern[str], settings: list[Cells]) -> Cells:
    """The values of a setting that has one for each column."""
    return next((["", *cells[1:]] for cells in settings if key.fullmatch(cells[0])), [])


def _own_names(above: list[Cells], headings: Cells, places: list[int]) -> dict[int, str]:
    """For columns that share a heading: the nearest row above that gives each a name of its own."""
    alike = [place for place in places if headings.count(_cell(headings, place)) > 1]
    for names in ([_cell(cells, place) for place in alike] for cells in reversed(above)):
        if len(set(names)) == len(alike) and all(
            name and not (is_number(name) or parse_unit(name)) for name in names
        ):
            return dict(zip(alike, names, strict=True))
    return {}


def _no_table(path: FilePath) -> InputError:
    return InputError(f"{path}: has no table of plain numbers in its first {HEAD_LINES} lines")


def _cell(cells: Cells, place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _is_time_unit(cell: str) -> bool:
    unit = parse_unit(cell)
    return unit is not None and unit.base == "s"


def _is_plain_unit(cell: str) -> bool:
    """`A` may as well be a channel's name, and `mA` can't."""
    unit = parse_unit(cell)
    return unit is not None and (unit.base == "s" or unit.power < 0)


def _heads_time(cell: str) -> bool:
    name, unit = split_heading(cell.lstrip("#%; "))
    return is_time_name(name) or _is_time_unit(unit or name) or _AXIS_NAME.fullmatch(name) is not None


def has_decimal_commas(lines: list[str]) -> bool:
    """Whether lines such as `1,25` are surely single numbers, and not two columns."""
    return all(map(_ONE_NUMBER.fullmatch, lines)) and any(map(_SURELY_FRACTION.search, lines))


def _find_separator(path: FilePath, lines: list[str]) -> str:
    """The separator that makes the most numbers, and the least text, of the last rows."""
    filled = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    tail = filled[len(filled) // 2 :][-TAIL_ROWS:]
    if has_decimal_commas(filled[1:]):
        return ";"  # one column with decimal commas
    scores = {}
    for separator in sorted(SEPARATORS, key=lambda separator: separator != ","):
        rows = [split_cells(line, separator) for line in tail]
        cells = [cell for cells in rows if any(map(is_number, cells)) for cell in cells if cell]
        if count := sum(map(is_number, cells)):
            # Spaces also split sentences, so text counts more against them.
            scores[separator] = count - (len(cells) - count) * (1 if separator == SPACES else 0.01)
    if any(map(_COMPLEX_GAIN.search, tail)):
        raise InputError(f"{path}: is not a waveform in time: it is a frequency response")
    if max(scores.values(), default=0) <= 0:
        if not any(line.strip() for line in lines):
            raise InputError(f"{path}: is empty")
        raise _no_table(path)
    best = max(scores, key=scores.__getitem__)
    # A printed table may have tabs between its numbers, and spaces between its headings.
    spaced = (split_cells(line, SPACES) for line in lines if "\t" not in line)
    if best == "\t" and scores.get(SPACES) == scores[best]:
        width = len(split_cells(tail[0], best))
        return (
            SPACES
            if any(len(cells) == width > 1 and any(map(_heads_time, cells)) for cells in spaced)
            else best
        )
    return best


def _find_numbers(rows: dict[int, Cells]) -> dict[int, set[int]]:
    """Where each row has numbers, leaving out those that are the value of a setting."""

    def has_key(cells: Cells) -> bool:
        return bool(cells[0]) and not is_number(cells[0])

    found = {
        at: places
        for at, cells in rows.items()
        if not is_comment(cells)
        and (places := {place for place, cell in enumerate(cells) if is_number(cell)})
    }
    if all(has_key(rows[at]) for at in list(found)[-TAIL_ROWS:]):
        return found  # every row begins with a label or a date
    values = set(range(SETTING_CELLS))
    return {
        at: kept for at, places in found.items() if (kept := places - values if has_key(rows[at]) else places)
    }


def _common_places(numbers: list[set[int]]) -> list[int]:
    counts = Counter(place for places in numbers for place in places)
    most = max(counts.values())
    return sorted(place for place, count in counts.items() if count > most / 2)


def _find_start(rows: dict[int, Cells], numbers: dict[int, set[int]], places: list[int]) -> int:
    """The first row of data. A damaged first row counts as data, so that it is refused and not skipped."""
    anchor = places[0]
    numbered = [at for at, found in numbers.items() if anchor in found]
    # A row far narrower than the table is a setting, whatever its key.
    wide = {at: cells for at, cells in rows.items() if at < numbered[-1] and 2 * len(cells) > len(places)}
    headed = [at for at, cells in wide.items() if _heads_time(_cell(cells, anchor))]
    above = [at for at in headed if at < numbered[0]]
    if not above:  # a lone number may stand among the settings
        early = headed and sum(at < headed[0] for at in numbered) < SETTING_CELLS
        return next(at for at in numbered if not early or at > headed[0])
    below = (at for at, cells in rows.items() if at > above[-1] and not is_comment(cells))
    return next(at for at in below if any(map(is_number, rows[at][anchor : anchor + 2])))


def _find_headings(above: list[Cells], places: list[int]) -> tuple[Cells, Cells]:
    """The row of headings and the row of units among the rows above the data. Either may be empty."""

    def bare(cells: Cells) -> Cells:
        return ["" if cell in NO_UNIT else cell.strip("()[]") for cell in cells]

    def is_units(cells: Cells) -> bool:
        wanted = [_cell(cells, place) for place in {0, *places}]
        return any(map(parse_unit, wanted)) and all(
            not cell or parse_unit(cell) or _INDEX_NAME.fullmatch(cell) or cell[0] in "([" for cell in wanted
        )

    above = [cells for cells in above if len(cells) > places[-1] or not is_comment(cells)]
    above = [[cells[0].lstrip("#% "), *cells[1:]] for cells in above if any(bare(cells))]
    # Blocks side by side may each begin their headings with a comment's mark.
    above = [
        [cell.lstrip(";") for cell in cells] if any(map(_heads_time, cells)) else cells for cells in above
    ]
    units: Cells = []
    axis = [_cell(cells, places[0]) for cells in above[-2:]]
    under_time = (
        len(axis) == 2 and _heads_time(axis[0]) and (_is_time_unit(axis[1]) or not _heads_time(axis[1]))
    )
    if under_time or (above and is_units(above[-1])):
        units = bare(above.pop())
    for distance, cells in enumerate(reversed(above[-SETTING_CELLS:])):
        wanted = [_cell(cells, place) for place in places]
        if any(map(_heads_time, wanted)) and (len(cells) > 1 or len(places) == 1):
            # Other rows may stand between the units and the data.
            below = (bare(each) for each in above[len(above) - distance :])
            with_units = (each for each in below if any(parse_unit(_cell(each, place)) for place in places))
            return cells, units or next(with_units, [])
        if not distance and all(wanted[1:]) and not any(map(is_number, cells)) and cells[0][:1] != ";":
            return cells, units
    return [], units


def _stacked_settings(rows: dict[int, Cells], start: int, last_place: int) -> list[str]:
    """Settings to the right of the headings, each with its value in the row below."""
    above = [cells[last_place + 1 :] for at, cells in rows.items() if at < start][-2:]
    return ["\t".join(pair) for pair in zip(*above, strict=False)]
