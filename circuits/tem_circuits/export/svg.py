"""The schematic as a picture, for those with no KiCad."""

import re
from collections.abc import Iterable, Iterator
from html import escape

from tem_circuits.circuit import Circuit
from tem_circuits.export.drawing import Placed, Text
from tem_circuits.export.layouts import Point
from tem_circuits.export.sheet import lay_out

PIXELS = 26.0  # in a drawing unit
STYLE = (
    "polyline{fill:none;stroke:#222;stroke-width:1.2}.wire{stroke:#0a6b2d}circle{fill:#0a6b2d}"
    "text{font-family:sans-serif;fill:#222;dominant-baseline:central}.net{fill:#1558b0}.note{fill:#666}"
)


def draw_schematic(circuit: Circuit) -> str:
    sheet, width, height = lay_out(circuit)
    crosses = (
        [(x - 0.15, y - 0.15 * way), (x + 0.15, y + 0.15 * way)]
        for x, y in sheet.open_pins
        for way in (1, -1)
    )
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{PIXELS * width:g}" height="{PIXELS * height:g}">',
        f'<style>{STYLE}</style><rect width="100%" height="100%" fill="white"/>',
        *(_line(wire, "wire") for wire in (*sheet.wires, *crosses)),
        *(f'<circle cx="{PIXELS * x:g}" cy="{-PIXELS * y:g}" r="2.5"/>' for x, y in sheet.junctions),
        *(line for placed in sheet.symbols for line in _symbol(placed)),
        *(_text(label._replace(at=(label.at[0], label.at[1] + 0.22)), "net") for label in sheet.labels),
        *(_text(note, "note") for note in sheet.notes),
        "</svg>\n",
    ]
    return "\n".join(lines)


def _symbol(placed: Placed) -> Iterator[str]:
    yield from (_line(map(placed.place, line)) for line in placed.shape.lines)
    yield from map(_text, placed.captions)
    for pin in placed.shape.pins if placed.component else ():
        (x, y), inward = pin.at, -pin.side
        yield _line(map(placed.place, (pin.at, (x + inward * pin.length, y))))
        if placed.symbol.numbered:
            middle = placed.place((x + inward * (pin.length - 0.25), y))
            yield _text(Text(str(pin.number), (middle[0], middle[1] + 0.17), 0, 0.7), "note")
            name = re.sub(r"~\{(.*)\}", r"/\1", pin.name)
            yield (
                _text(Text(name, placed.place((x + inward * (pin.length + 0.1), y)), inward, 0.8))
                if name
                else ""
            )


def _line(points: Iterable[Point], kind: str = "part") -> str:
    corners = " ".join(f"{PIXELS * x:.5g},{-PIXELS * y:.5g}" for x, y in points)
    return f'<polyline class="{kind}" points="{corners}"/>'


def _text(text: Text, kind: str = "part") -> str:
    anchor, words = ("middle", "start", "end")[text.side], re.sub(r"[^ -\ud7ff]", "?", text.words)
    place = f'x="{PIXELS * text.at[0]:.5g}" y="{-PIXELS * text.at[1]:.5g}"'
    return (
        f'<text class="{kind}" {place} font-size="{10 * text.size:g}" '
        f'text-anchor="{anchor}">{escape(words)}</text>'
    )
