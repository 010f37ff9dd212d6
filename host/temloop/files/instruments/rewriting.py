"""Rewrite an export's lines as plain rows of numbers. No line is added or lost, so messages stay right."""

import re
from collections.abc import Callable, Iterator
from datetime import date
from functools import lru_cache

from temloop.files.rows import is_number, quoted, split_cells
from temloop.files.text import FilePath
from temloop.model.errors import InputError

Blocks = Iterator[tuple[int, str]]

# Rulers, page breaks, and the line with which LTspice heads each run. The times show the runs too.
_DECORATION = re.compile(
    r'^(?:[ \t]*[-=_]{4}[-=_ \t,;|+]*$|\f|"?Step Information:.*)', re.MULTILINE | re.IGNORECASE
)
# The Arduino serial monitor puts its own stamp before whatever the board prints.
_MONITORED = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> (.*)", re.MULTILINE)
_TIME_OF_DAY, _DIGITS = re.compile(r"\d:\d+:\d"), re.compile(r"\d+")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
LONGEST_FOOTER, MOST_JOINED = 1 << 12, 1 << 24  # characters
_CLOCK = (
    r'^ *(?P<before>(?:"?\d+"?[,;\t|] *)?)"?(?:(?P<date>\d{1,4}[-/.](?:\d\d?|[a-z]{3})[-/.]\d{1,4})'
    r'(?:T|"?[,;\t| ] *"?)|(?P<days>\d{1,5}) days?,? )?'
    r"(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d)(?:(?:\.|,(?=\d+[;\t]))(?P<fraction>\d{1,12}))?"
    r' ?(?P<half>[ap]m)?(?:Z|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d))?"?'
)
_STAMP = re.compile(
    _CLOCK + r'(?=[,;\t| ]+"?[-+.\d]|[,;\t|] *(?:"")?(?:[,;\t|]|$))', re.MULTILINE | re.IGNORECASE
)
_STAMPED_CELL = re.compile(_CLOCK + r" *[,;\t|]", re.IGNORECASE)
_SPLIT_STAMP = re.compile(r'(\d:\d\d:\d\d)("?[,;\t] *"?)(\d{1,3})\b')
_WORD_HEADING = re.compile(r"[(\[](hex|bin|dec)[)\]]", re.IGNORECASE)
_LAST_CELL = re.compile(r'(?<=[,;\t|]) *"?(?:0[xb])?([\da-f]+)"? *$', re.MULTILINE | re.IGNORECASE)
BASES = {"hex": 16, "bin": 2, "dec": 10}
STAMPS_A_SECOND = 10**12


def undecorated(text: str) -> str:
    if " -> " in text:
        text = _MONITORED.sub(lambda line: ",".join([line[1], *re.split(r"[,;\t ]+", line[2].strip())]), text)
    marked = (
        "\f" in text or "----" in text or "====" in text or "____" in text or "nformation" in text.lower()
    )
    return _DECORATION.sub("", text) if marked else text


def without_repeats(blocks: Blocks, above: list[str]) -> Blocks:
    """Blank the title and the headings where a new page repeats them, perhaps with a later time of day."""

    def undated(row: str) -> str:
        return (_DIGITS.sub("0", row) if ":" in row and _TIME_OF_DAY.search(row) else row).strip()

    worded = (line.strip() for line in above if re.search("[a-zA-Z]", line))
    starts = {undated(line): _DIGITS.split(line)[0] or line for line in worded}
    for line, text in blocks:
        if repeated := {each for each, start in starts.items() if start in text}:
            text = "\n".join("" if undated(row) in repeated else row for row in text.split("\n"))
        yield line, text


def without_footer(blocks: Blocks, separator: str, place: int, notes: list[str]) -> Blocks:
    """Blank the last lines, if they begin with a word where the table has its first number."""
    line, text = next(blocks)
    for following in blocks:
        if len(following[1]) < LONGEST_FOOTER and len(text) < MOST_JOINED:
            text += following[1]
        else:
            yield line, text
            line, text = following
    rows = text.split("\n")
    footer: list[str] = []
    kept = rows.copy()
    for at in range(len(rows))[::-1]:
        cells = split_cells(rows[at], separator)
        first = cells[min(place, len(cells) - 1)] if cells else ""
        if cells and (
            is_number(first) or not re.match(r"[\W_]*[^\W\d_]{3}", first) or (place and len(cells) > place)
        ):
            break
        footer, rows[at] = [rows[at].strip()] * bool(cells) + footer, ""
    # One last line as wide as the row just above it is rather a damaged row.
    above = split_cells(rows[at], separator)
    if (
        len(footer) == 1
        and "".join(kept[at + 1 : at + 2]).strip()
        and len(split_cells(footer[0], separator)) == len(above) > 1
    ):
        rows, footer = kept, []
    if footer:
        notes.append(f"left out a footer that begins {quoted(footer[0])}")
    yield line, "\n".join(rows)


def stamps_place(lines: list[str]) -> int | None:
    """0 if the rows begin with a time of day, and perhaps a date; 1 if a count stands before that."""
    filled = [line for line in lines if re.search(r"\d", line)]
    tail = filled[len(filled) // 2 :]
    stamps = [found for line in tail if (found := _STAMP.match(line))]
    return int(bool(stamps[-1]["before"])) if 2 * len(stamps) > len(tail) else None


def check_first_stamp(path: FilePath, above: list[str]) -> None:
    """A first row that has lost its number would pass for a row of units."""
    last = [(at, line) for at, line in enumerate(above, 1) if line.strip()][-2:]
    if [bool(_STAMPED_CELL.match(line)) for _, line in last] == [False, True]:
        raise InputError(f"{path}, line {last[1][0]}: has no number after its time")


def stamps_as_counts(path: FilePath, *, with_milliseconds: bool) -> Callable[[str], str]:
    """A function that rewrites blocks in turn. Each stamp becomes the picoseconds since the first.

    Some loggers give the stamp's milliseconds in the next cell.
    """
    first: list[tuple[str, int]] = []

    def count(found: re.Match[str]) -> str:
        hour, half = int(found["hour"]), (found["half"] or "").lower()
        hour = hour % 12 + 12 * (half == "pm") if half else hour
        hour += 24 * int(found["days"] or 0)
        zone = 60 * int(found["zone"] or 0) + int((found["zone"] or "+")[0] + (found["zone_minutes"] or "0"))
        seconds = 60 * (60 * hour + int(found["minute"]) - zone) + int(found["second"])
        stamp = seconds * STAMPS_A_SECOND + int((found["fraction"] or "").ljust(12, "0"))
        first.extend([(found["date"] or "", stamp)] * (not first))
        days = _days_between(str(path), first[0][0], found["date"] or "")
        return f"{found['before']}{stamp - first[0][1] + 86_400 * days * STAMPS_A_SECOND}"

    def joined(found: re.Match[str]) -> str:
        return f"{found[1]}.{int(found[3]):03}{found[2]}{found[3]}"

    return lambda text: _STAMP.sub(count, _SPLIT_STAMP.sub(joined, text) if with_milliseconds else text)


@lru_cache(maxsize=16)
def _days_between(path: str, first: str, later: str) -> int:
    """Of the orders that a date with slashes may have, one that makes no jump of a month is taken."""
    if first == later:
        return 0
    readings = zip(_readings(first), _readings(later), strict=False)
    spans = {(end - start).days for start, end in readings if start and end}
    short = {days for days in spans if 0 <= days < 28}
    if len(found := short or spans) != 1:
        raise InputError(
            f"{path}: can't tell the days from {quoted(first)} to {quoted(later)}; write dates as YYYY-MM-DD"
        )
    return found.pop()


def _readings(text: str) -> Iterator[date | None]:
    parts = [
        _MONTHS.find(part.lower()) // 4 + 1 if part.isalpha() else int(part)
        for part in re.findall(r"\w+", text)
    ]
    orders = [(0, 1, 2)] if len(re.split(r"\W", text)[0]) == 4 else [(2, 1, 0), *[(2, 0, 1)] * ("/" in text)]
    for year, month, day in orders if parts else ():
        try:
            yield date(parts[year] + 2000 * (parts[year] < 100), parts[month], parts[day])
        except ValueError:
            yield None


def word_base(lines: list[str]) -> int | None:
    """The base of a logic analyser's last column, if that holds all its channels as one word."""
    head = "\n".join(lines)
    if named := _WORD_HEADING.search(head):
        return BASES[named[1].lower()]
    return 16 if re.search(r"(?im)^[-+.\de]+[,;\t] *0x[\da-f]+ *$", head) else None


def words_as_numbers(text: str, base: int) -> str:
    def number(found: re.Match[str]) -> str:
        try:
            return str(int(found[0].strip('" '), base))
        except ValueError:
            return found[0]

    return _LAST_CELL.sub(number, text)


def without_numbered_headings(lines: list[str], names: list[str] | None) -> list[str]:
    """Blank a first row that lists the `names` again, or counts the columns from 0 above other times."""
    rows = [
        at
        for at, line in enumerate(lines[:50])
        if re.fullmatch(r'[-+.\de,;\t "]*\d[-+.\de,;\t "]*', line, re.I)
    ][:2]
    if len(rows) < 2 or any(re.match(r'"?[a-zA-Z]', line) for line in lines[rows[0] - 1 : rows[0]] if names):
        return lines
    first, second = (re.split(r'[,;\t "]+', lines[at].strip('" \t')) for at in rows)
    counts = (
        first == list(map(str, range(len(first))))
        and "." in lines[rows[1]]
        and is_number(second[0])
        and float(second[0]) <= 0
    )
    return (
        [*lines[: rows[0]], "", *lines[rows[0] + 1 :]]
        if first == names or (counts and len(first) > 1)
        else lines
    )
