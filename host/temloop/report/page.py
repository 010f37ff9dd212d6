"""What every report is made of. A page is one file with no scripts, and the template escapes all its text."""

import base64
import io
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import ClassVar

import matplotlib.style
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from temloop.link.statistics import LinkStatistics
from temloop.model.records import DecodedEvents
from temloop.report.drawing import STYLE
from temloop.report.summary import percent, with_prefix

MOST_LISTED_EVENTS = 500
RASTER_DPI = 130


@dataclass(frozen=True)
class Picture:
    kind: ClassVar[str] = "picture"
    figure: Figure
    description: str

    @property
    def address(self) -> str:
        drawing, unstamped = io.BytesIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
        # `savefig` would draw the figure twice.
        self.figure.set_dpi(RASTER_DPI)
        FigureCanvasSVG(self.figure).print_svg(drawing, metadata=unstamped)  # type: ignore[no-untyped-call]
        return f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"


@dataclass(frozen=True)
class Grid:
    """The first row is the headings. With `words` the last column is prose, as is the end of a short row."""

    kind: ClassVar[str] = "grid"
    rows: Sequence[Sequence[str]]
    words: bool = False


@dataclass(frozen=True)
class Notices:
    kind: ClassVar[str] = "list"
    sentences: Sequence[str]


@dataclass(frozen=True)
class Folded:
    kind: ClassVar[str] = "folded"
    name: str
    content: Grid | str
    open: bool = False


Part = str | Picture | Grid | Notices | Folded


@dataclass(frozen=True, kw_only=True)
class Page:
    """`tiles` are rows of a name, a figure and a remark. A section with no title follows them at once."""

    title: str
    setup: str
    verdict: str
    clean: bool
    tiles: Sequence[tuple[str, str, str]]
    sections: Mapping[str, Sequence[Part]]
    advice: Sequence[str] = ()
    warnings: int = 0

    def html(self) -> str:
        templates = Environment(
            loader=PackageLoader("temloop.report", "."), autoescape=True, undefined=StrictUndefined
        )
        return templates.get_template("page.html.j2").render(page=self)


def styled() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", STYLE])


def link_grid(link: LinkStatistics) -> Grid:
    cells = {
        "bytes": f"{link.bytes:,}",
        "frames": f"{link.frames:,}",
        "spikes": f"{link.spikes:,}",
        "bytes a spike": f"{link.bytes_per_spike:.2f}" if link.spikes else "–",
        "mean load": percent(link.load),
        "spikes lost": f"{link.lost_spikes:,}",
        "gaps": f"{link.gaps:,}",
        "bad frames": f"{link.bad_frames:,}",
    }
    return Grid([list(cells), list(cells.values())])


def listed(events: DecodedEvents, name: str, *, opened: bool = False) -> Folded:
    rows = [("time (s)", "amplitude", "time std", "amplitude std", "status")] + [
        (
            f"{events.time[index]:.9g}",
            f"{events.amplitude[index]:.6g}",
            with_prefix(events.time_std[index], "s"),
            f"{events.amplitude_std[index]:.2g}",
            str(events.status[index]),
        )
        for index in range(min(len(events), MOST_LISTED_EVENTS))
    ]
    return Folded(
        name + f" (the first {MOST_LISTED_EVENTS})" * (len(events) > MOST_LISTED_EVENTS), Grid(rows), opened
    )
