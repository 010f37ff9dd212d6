"""Read the `.raw` files of ngspice and LTspice: one or more plots, each a header and then its points.

spicelib is not used: it fails on a stepped file with no log beside it, can't tell that a file is from
ngspice 39, and brings in matplotlib.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from temloop.files.choices import Choices
from temloop.files.instruments.reading import Reading, split_runs
from temloop.files.rows import is_number, quoted, to_number
from temloop.files.text import CHUNK_BYTES, FilePath, find_encoding, iter_text
from temloop.files.units import Unit
from temloop.model.errors import InputError
from temloop.model.records import Floats, Waveform

MAX_HEADER_BYTES = 16 << 20

_VARIABLE = re.compile(r"^(?:Variables:)?[ \t]+\d+[ \t]+(\S+)[ \t]+\S", re.MULTILINE)
_TEXT = re.compile(rb"(?=[^\n]*\n)[\t\n\r -~]+")
_FIELD = re.compile(r"^([A-Za-z. ]+):(.*)", re.MULTILINE)


@dataclass(frozen=True)
class _Plot:
    """`columns` has an array for each variable, or none if the plot is complex."""

    fields: dict[str, str]
    variables: list[str]
    columns: list[Floats]

    @property
    def is_transient(self) -> bool:
        return bool(self.columns) and self.variables[0].lower() == "time" and len(self.variables) > 1


def is_raw(start: str) -> bool:
    return start.startswith("Title:") and "\nPlotname:" in start


def read_raw(content: Iterable[bytes], choices: Choices) -> Reading:
    path = choices.path
    choices.refuse_rate()
    choices.unit(Unit("s"))
    data = bytearray()
    for chunk in content:
        data += chunk
    plots = list(_iter_plots(path, data))
    runs = []
    for plot in (plot for plot in plots if plot.is_transient and len(plot.columns[0])):
        time = np.abs(plot.columns[0])  # LTspice uses the sign as a flag
        runs += [(plot, time[run], run) for run in split_runs(time)]
    if not runs:
        if any(plot.is_transient for plot in plots):
            raise InputError(f"{path}: holds no points; the simulation did not finish")
        held = ", ".join(sorted({quoted(plot.fields.get("plotname", "")) for plot in plots}))
        raise InputError(f"{path}: is not a waveform in time: it holds {held}, but no transient analysis")

    plot, time, run = runs[choices.pick_run(len(runs))]
    picked = [at + 1 for at in choices.pick_signals(plot.variables[1:])]
    signals = [Waveform(time, plot.columns[at][run].astype(float)) for at in picked]
    bad = ~np.isfinite(time + sum(signal.value for signal in signals))
    bad[1:] |= time[1:] < time[:-1]
    if bad.any():
        raise InputError(f"{path}, point {run.start + bad.argmax()}: is out of order, or not a finite number")
    notes = ["a SPICE transient analysis"]
    if (offset := to_number(plot.fields.get("offset", "0"))) > 0:
        notes.append(f"times count from {offset:g} s into the simulation, where saving began")
    return Reading([plot.variables[at] for at in picked], signals, notes, float(time[-1]))


def _iter_plots(path: FilePath, data: bytearray) -> Iterator[_Plot]:
    wide = find_encoding(bytes(data[:64])).startswith("utf-16")
    encoding = "utf-16-le" if wide else "utf-8"

    def pattern(*texts: str) -> bytes:
        return b"(?:%b)" % b"|".join(re.escape(text.encode(encoding)) for text in texts)

    header_end = re.compile(pattern("\nBinary:", "\nValues:") + pattern(" ", "\r") + b"*" + pattern("\n"))
    next_plot = re.compile(pattern("Title:", "Plotname:"))
    end_or_plot = re.compile(rb"[\s\0]*(?:\Z|(?=%b))" % next_plot.pattern)
    at = 0
    while at < len(data):
        if not (end := header_end.search(data, at, at + MAX_HEADER_BYTES)):
            raise InputError(f"{path}: is cut short: a header has no values after it")
        header = data[at : end.end()].decode(encoding, "replace").lstrip("\ufeff")
        fields = {key.lower(): value.strip() for key, value in _FIELD.findall(header)}
        variables, flags = _VARIABLE.findall(header), fields.get("flags", "").lower().split()
        if not re.fullmatch("[0-9]{1,12}", fields.get("no. points", "")) or not variables:
            raise InputError(f"{path}: has a header with no variables or no count of points")
        points = int(fields["no. points"])
        if "binary" in fields:
            by_ltspice = wide or "ltspice" in fields.get("command", "").lower()
            columns, at = _read_binary(path, data, end.end(), len(variables), points, flags, by_ltspice)
            if _TEXT.fullmatch(data, at):  # Xyce appends a table of sensitivities
                at = following.start() if (following := next_plot.search(data, at)) else len(data)
            if not (padding := end_or_plot.match(data, at)):
                raise InputError(
                    f"{path}: holds more than the {points} points that it states; is it finished?"
                )
            at = padding.end()
        else:
            following = next_plot.search(data, end.end())
            at = following.start() if following else len(data)
            text = bytes(data[end.end() : at])
            columns = [] if "complex" in flags else _read_ascii(path, text, len(variables), points)
        yield _Plot(fields, variables, columns)


def _read_binary(
    path: FilePath, data: bytearray, at: int, count: int, points: int, flags: list[str], by_ltspice: bool
) -> tuple[list[Floats], int]:
    """Views of each variable's values, and where they end."""
    narrow = by_ltspice and "double" not in flags
    kinds = ["<c16"] * count if "complex" in flags else ["<f8"] + ["<f4" if narrow else "<f8"] * (count - 1)
    point = np.dtype([(str(number), kind) for number, kind in enumerate(kinds)])
    end = at + points * point.itemsize
    if end > len(data):
        raise InputError(
            f"{path}: is cut short: it has {(len(data) - at) // point.itemsize} of {points} points"
        )
    if "complex" in flags:
        return [], end
    if "fastaccess" in flags:  # one variable after another
        starts = at + points * np.cumsum([0] + [np.dtype(kind).itemsize for kind in kinds[:-1]])
        return [np.frombuffer(data, k, points, start) for k, start in zip(kinds, starts, strict=True)], end
    table = np.frombuffer(data, point, points, at)
    return [table[str(number)] for number in range(count)], end


def _read_ascii(path: FilePath, text: bytes, count: int, points: int) -> list[Floats]:
    """Each point is its number and then a value for each variable."""
    chunks = (text[at : at + CHUNK_BYTES] for at in range(0, len(text), CHUNK_BYTES))
    parts = [np.empty(0)]
    for _, block in iter_text(path, chunks):
        try:
            parts.append(np.array(block.split(), float))
        except ValueError as error:
            word = next(word for word in block.split() if "," in word or not is_number(word))
            raise InputError(f"{path}: has {quoted(word)} among its values") from error
    values = np.concatenate(parts)
    if len(values) != points * (count + 1):
        raise InputError(
            f"{path}: is cut short or damaged: it has {len(values) // (count + 1)} of {points} points"
        )
    return list(values.reshape(points, count + 1).T[1:])
