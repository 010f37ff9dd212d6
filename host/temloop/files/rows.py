"""Rows of numbers in delimited text.

Every value goes through one parser, numpy's. A block that it can't take as it stands is first tidied
line by line, which drops empty rows and comments or names the line at fault.
"""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from temloop.files.text import FilePath
from temloop.model.errors import InputError
from temloop.model.records import Floats, Ints

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)
HEAD_LINES = 1000  # a table begins within this many lines
MAX_CELLS = 4096

_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/?A|NV|[A-Z/0]+[!?]|#{2,}$)")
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
    """Whether a cell is a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def to_number(cell: str) -> float:
    """A setting's value, such as a sample interval. NaN if the cell is no number."""
    return float(cell.replace(",", ".")) if is_number(cell) else np.nan


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row begins with `#`, other than as a spreadsheet's `#N/A` or `#####` in place of a value."""
    return cells[0].startswith("#") and not (len(cells) > 1 and _SPREADSHEET_ERROR.match(cells[0]))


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
        """Join one or more blocks, without their comments."""
        values, lines = zip(*((block.values, block.line) for block in blocks), strict=True)
        return cls(path, np.vstack(values), np.concatenate(lines))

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

    def read(self, first_line: int, block: str) -> Rows:
        """Parse a block of lines. Fails on a wanted cell that is not a finite number."""
        block = block.rstrip("\n")
        comments: list[tuple[int, str]] = []
        values = self._read_clean(block)
        if values is not None:
            line = np.arange(first_line, first_line + len(values))
        else:
            tidy: dict[int, str] = {}
            for number, text in enumerate(block.split("\n"), first_line):
                if not (cells := split_cells(text, self.separator)):
                    continue
                if is_comment(cells):
                    comments.append((number, " ".join(cells)))
                else:
                    tidy[number] = self._tidy(number, cells)
            count = len(self.columns)
            values = _parse(list(tidy.values()), SPACES, count, range(count), count)
            line = np.fromiter(tidy, np.int64)
        rows = Rows(self.path, values, line, tuple(comments))
        for column, name in enumerate(self.columns.values()):
            rows.refuse(~np.isfinite(values[:, column]), column, f"{{}} under {name} is not a finite number")
        return rows

    def _read_clean(self, block: str) -> Floats | None:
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
        return values if len(values) == len(lines) else None

    def _tidy(self, line: int, cells: list[str]) -> str:
        place = f"{self.path}, line {line}"
        if len(cells) > self.width:
            hint = " (with decimal commas, separate cells by semicolons)" if self.separator == "," else ""
            raise InputError(f"{place}: has {len(cells)} cells, but the table has {self.width} columns{hint}")
        wanted = []
        for column, name in self.columns.items():
            if column >= len(cells) or not (cell := cells[column]):
                raise InputError(f"{place}: has no value under {name}: {quoted(self.separator.join(cells))}")
            if not is_number(cell):
                raise InputError(f"{place}: {quoted(cell)} under {name} is not a plain number")
            if ("." if self.decimal_comma else ",") in cell:
                raise InputError(f"{place}: {quoted(cell)} under {name} mixes up decimal points and commas")
            wanted.append(cell)
        return SPACES.join(wanted).replace(",", ".")


def _parse(lines: list[str], separator: str, count: int, columns: Iterable[int], width: int) -> Floats:
    """Read `columns` from lines of `count` cells, empty past `width`. Raises ValueError on any other."""
    wanted = list(columns)
    if not lines:
        return np.empty((0, len(wanted)))
    fields = np.dtype([(str(cell), "f8" if cell in wanted else "U1") for cell in range(count)])
    delimiter = None if separator == SPACES else separator
    table = np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    if any((table[str(cell)] != "").any() for cell in range(width, count)):
        raise ValueError("cells beyond the last column")
    return np.stack([table[str(cell)] for cell in wanted]).T


def find_layout(
    path: FilePath, first_line: int, block: str, separator: str, width: int, columns: Mapping[int, str]
) -> Layout:
    """Settle the decimal mark from a table's first block of rows. Fails if `1,234` could be either."""
    doubtful: tuple[int, str] | None = None
    for number, text in enumerate(block.split("\n"), first_line):
        cells = split_cells(text, separator) if "." in text or "," in text else []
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
