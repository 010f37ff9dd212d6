"""Rows of numbers in delimited text.

Every value goes through one parser, numpy's. A block that it can't take as it stands is first tidied
line by line, which drops empty rows and comments or names the line at fault.
"""

import csv
import re
import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from temloop.files.text import FilePath
from temloop.model.errors import InputError
from temloop.model.records import Floats, Ints

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)
HEAD_LINES = 1000  # a table begins within this many lines
MAX_CELLS = 4096
PIECE_LINES = 256

_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:\.\d{3})+,\d+|(?:,\d{3})+\.\d+|([.,])\d{3}(?:\1\d{3})+"
    r"|(?:[ \u00a0\u202f'’]\d{3})+(?:[.,]\d+)?)",
    re.A,
)
# SCPI writes 9.9e37 for a value past the range, and other programs the largest float.
OVER_RANGE = 9e37
_OVER_RANGE_WORD = re.compile(
    r"[+-]?\s*(?:∞|inf(?:inity)?|1[.,]#inf\d*|o\.?l\.?|ovl?d?|ovf|ovr"
    r"|(?:over|under)[ _-]?(?:range|flow|load)?|out of range|clip(?:ped)?|\*{3,})",
    re.IGNORECASE,
)
CLIPPED = "is an over-range marker: the signal clipped there, so capture it again on a wider range"
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?])")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [(\[][^\s)\]]*[)\]])?')
_SWAP_MARKS = str.maketrans(",.", ".,")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


def split_cells(line: str, separator: str) -> list[str]:
    """A line's cells, without quotes, padding or the empty cells at its end."""
    if not line.isascii() or "\x1a" in line:
        line = line.translate(_TYPOGRAPHY)
    if separator == SPACES:
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark, and perhaps its thousands grouped."""
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _ungrouped(cell: str) -> tuple[str, str]:
    """A number without its groups' marks, and the decimal mark that those imply, if any."""
    if not _GROUPED.fullmatch(cell):
        return cell, ""
    mark = re.sub(r"[\d+-]", "", cell)[0]
    return cell.replace(mark, ""), {".": ",", ",": "."}.get(mark, "")


def to_number(cell: str) -> float:
    """A setting's value, such as a sample interval. NaN if the cell is no number."""
    return float(_ungrouped(cell)[0].replace(",", ".")) if is_number(cell) else np.nan


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row begins with `#`, other than as a spreadsheet's `#N/A` or `#####` in place of a value."""
    if cells[0].startswith("###") and not cells[0].strip("#"):
        return not any(map(is_number, cells))
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def quoted(text: str) -> str:
    """A user's text, made short and printable for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


@dataclass(frozen=True)
class Rows:
    """The wanted columns of some rows, the line that each row stood on, and the comments among them."""

    path: FilePath
    values: Floats
    line: Ints
    comments: tuple[tuple[int, str], ...] = ()

    @classmethod
    def join(cls, path: FilePath, blocks: Iterable["Rows"]) -> "Rows":
        """Join one or more blocks."""
        values, lines, comments = zip(*((b.values, b.line, b.comments) for b in blocks), strict=True)
        return cls(path, np.vstack(values), np.concatenate(lines), tuple(chain(*comments)))

    def refuse(self, bad: NDArray[np.bool_], column: int, cause: str) -> None:
        """Fail at the first bad row, if there is one. `{}` in the cause stands for its value."""
        if bad.any():
            row = bad.argmax()
            value = repr(float(self.values[row, column])).removesuffix(".0")
            raise InputError(f"{self.path}, line {self.line[row]}: {cause.replace('{}', value, 1)}")


@dataclass(frozen=True)
class Layout:
    """How to read a file's rows. `columns` maps the place of each wanted cell to its name in messages."""

    path: FilePath
    separator: str
    width: int
    columns: Mapping[int, str]
    decimal_comma: bool
    grouped: bool = False  # whether the other mark is known to group thousands

    def read(self, first_line: int, block: str) -> Rows:
        """Parse a block of lines. Fails on a wanted cell that is not a finite number."""
        block = block.rstrip("\n")
        rows = self._read_clean(first_line, block)
        if rows is None:  # a few untidy lines should not slow the rest
            lines = block.split("\n")
            pieces = (
                (first_line + at, lines[at : at + PIECE_LINES]) for at in range(0, len(lines), PIECE_LINES)
            )
            parts = (
                self._read_clean(n, "\n".join(piece)) or self._read_untidy(n, piece) for n, piece in pieces
            )
            rows = Rows.join(self.path, parts)
        for column, name in enumerate(self.columns.values()):
            rows.refuse(np.abs(rows.values[:, column]) >= OVER_RANGE, column, f"{{}} under {name} {CLIPPED}")
            rows.refuse(
                ~np.isfinite(rows.values[:, column]), column, f"{{}} under {name} is not a finite number"
            )
        return rows

    def _read_clean(self, first_line: int, block: str) -> Rows | None:
        if "#" in block or not block.strip():
            return None
        separator = self.separator
        if self.decimal_comma:
            block, separator = block.translate(_SWAP_MARKS), separator.translate(_SWAP_MARKS)
        lines = block.split("\n")
        count = len(lines[0].split(None if separator == SPACES else separator))
        if not max(self.columns) < count <= MAX_CELLS:
            return None
        try:
            values = _parse(lines, separator, count, self.columns, self.width)
        except ValueError:
            return None
        line = np.arange(first_line, first_line + len(lines))
        return Rows(self.path, values, line) if len(values) == len(lines) else None

    def _read_untidy(self, first_line: int, lines: list[str]) -> Rows:
        tidy, comments = {}, []
        for line, text in enumerate(lines, first_line):
            cells = split_cells(text, self.separator)
            if cells and is_comment(cells):
                comments.append((line, " ".join(cells)))
            elif cells:
                tidy[line] = self._tidy(line, cells)
        count = len(self.columns)
        values = _parse(list(tidy.values()), SPACES, count, range(count), count)
        return Rows(self.path, values, np.fromiter(tidy, np.int64), tuple(comments))

    def _tidy(self, line: int, cells: list[str]) -> str:
        place = f"{self.path}, line {line}"
        if len(cells) > self.width:
            hint = " (with decimal commas, separate cells by semicolons)" if self.separator == "," else ""
            raise InputError(f"{place}: has {len(cells)} cells, but the table has {self.width} columns{hint}")
        wanted = []
        for column, name in self.columns.items():
            if column >= len(cells) or not (cell := cells[column]):
                raise InputError(f"{place}: has no value under {name}: {quoted(self.separator.join(cells))}")
            if _OVER_RANGE_WORD.fullmatch(cell):
                raise InputError(f"{place}: {quoted(cell)} under {name} {CLIPPED}")
            if not is_number(cell):
                raise InputError(f"{place}: {quoted(cell)} under {name} is not a plain number")
            cell, implied = _ungrouped(cell)
            own, other = ",." if self.decimal_comma else ".,"
            thousands = other in cell and _MAYBE_THOUSANDS.fullmatch(cell.replace(".", ","))
            if thousands and self.grouped:
                cell = cell.replace(other, "")
            elif implied not in ("", own) or (thousands if self.decimal_comma else other in cell):
                raise InputError(f"{place}: {quoted(cell)} under {name} mixes up decimal points and commas")
            wanted.append(cell)
        return SPACES.join(wanted).replace(",", ".")


def _parse(lines: list[str], separator: str, count: int, columns: Iterable[int], width: int) -> Floats:
    """Read `columns` from lines of `count` cells, empty past `width`. Raises ValueError on any other."""
    wanted = list(columns)
    if not lines:
        return np.empty((0, len(wanted)))
    delimiter = None if separator == SPACES else separator

    def load(whole: Container[int]) -> NDArray[np.void]:
        kinds = ["U1" if cell not in wanted else "i8" if cell in whole else "f8" for cell in range(count)]
        fields = np.dtype([(str(cell), kind) for cell, kind in enumerate(kinds)])
        # Before 2.3, numpy only warns as it cuts a fraction down to an integer.
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
            return np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)

    try:  # whole numbers are read much faster as such
        table = load(
            {cell for cell, text in enumerate(lines[-1].split(delimiter)) if text.strip("- ").isdigit()}
        )
    except (ValueError, DeprecationWarning):
        table = load(())
    if any((table[str(cell)] != "").any() for cell in range(width, count)):
        raise ValueError("cells beyond the last column")
    return np.stack([table[str(cell)] for cell in wanted], dtype=float).T


def find_layout(
    path: FilePath, first_line: int, block: str, separator: str, width: int, columns: Mapping[int, str]
) -> Layout:
    """Settle the decimal mark from a table's first block of rows. Fails if `1,234` could be either."""
    groupable = block if separator != "," or '"' in block else ""
    for found in islice(re.finditer(r"\d[.,]\d{3}[.,]\d", groupable), HEAD_LINES):
        start, end = block.rfind("\n", 0, found.start()) + 1, block.find("\n", found.start())
        line = block[start : end if end >= 0 else None]
        cells = split_cells(line, separator)
        for mark in (_ungrouped(cells[at])[1] for at in columns if at < len(cells)):
            if mark:
                return Layout(path, separator, width, columns, decimal_comma=mark == ",", grouped=True)
    doubtful: tuple[int, str] | None = None
    for number, text in enumerate(block.split("\n"), first_line):
        has_mark = "." in text or ('"' if separator == "," else ",") in text
        cells = split_cells(text, separator) if has_mark else []
        for cell in (cells[column] for column in columns if column < len(cells) and not is_comment(cells)):
            if separator != ";" and _MAYBE_THOUSANDS.fullmatch(cell):
                doubtful = doubtful or (number, cell)
            elif is_number(cell) and ("." in cell or "," in cell):
                return Layout(path, separator, width, columns, decimal_comma="," in cell)
    if doubtful:
        raise InputError(
            f"{path}, line {doubtful[0]}: the comma in {quoted(doubtful[1])} may mark decimals or thousands; "
            "save the numbers with decimal points and no grouping"
        )
    return Layout(path, separator, width, columns, decimal_comma=False)
