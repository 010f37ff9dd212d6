"""Draw a circuit as an SVG schematic: rows of blocks in signal order, joined by wires or by net names."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import schemdraw
import schemdraw.elements

from tem_circuits.bill import describe_comparator, describe_opamp, with_unit
from tem_circuits.circuit import Circuit, Lane
from tem_circuits.layouts import LAYOUTS, Point, points
from tem_circuits.parts import Block

# schemdraw's elements are only partly typed.
elements: Any = schemdraw.elements

# In drawing units.
ROW_WIDTH = 48.0
BLOCK_GAP = 1.0
NAME_ROOM = 3.0
ROW_GAP = 3.4
LINE_HEIGHT = 0.7
# At this scale, schemdraw's op-amp has its inputs one unit apart.
OPAMP_SCALE = 0.8
NET_COLOUR, TITLE_COLOUR = "#1558b0", "#666666"


def draw_schematic(circuit: Circuit) -> str:
    drawing: Any = schemdraw.Drawing(canvas="svg", show=False)
    drawing.config(fontsize=11, lw=1.3, bgcolor="white", margin=1)
    top = 0.0
    for line in _heading(circuit):
        _write(drawing, (0, top), line, size=13)
        top -= LINE_HEIGHT
    for lane in circuit.lanes:
        uses = Counter(node for block in lane.blocks for node in block.nodes)
        for row in _rows(lane):
            heights = [
                y
                for block in row
                for start, _, end in LAYOUTS[block.kind].segments()
                for _, y in (start, end)
            ]
            level = top - ROW_GAP / 2 - max(*heights, 1) - 1
            left = 0.0
            for before, block, after in zip([None, *row], row, [*row[1:], None], strict=False):
                joined = _joins(before, block)
                left += 0 if joined else NAME_ROOM
                _write(drawing, (left, top - ROW_GAP / 2 + 0.4), block.name, colour=TITLE_COLOUR, size=12)
                _draw_block(drawing, circuit, block, (left, level), joined)
                left += _width(block)
                if _joins(block, after):
                    drawing.add(elements.Line().endpoints((left, level), (left + BLOCK_GAP, level)))
                    if uses[block.nodes[-1]] > 2:
                        _write(drawing, (left - 0.3, level + 0.35), _net(block.nodes[-1]), colour=NET_COLOUR)
                else:
                    _port(drawing, (left, level), block.nodes[-1], side=1)
                    left += NAME_ROOM - BLOCK_GAP
                left += BLOCK_GAP
            top = level + min(*heights, -2) - ROW_GAP / 2 + 0.6
    return str(drawing.get_imagedata("svg").decode())


def _heading(circuit: Circuit) -> Iterator[str]:
    build = circuit.build
    yield f"Time encoding machine, T = {with_unit(build.time_scale, 's')}, parts ±{100 * build.tolerance:g}%"
    yield f"Op-amps: {describe_opamp(build)}"
    yield f"Comparators: {describe_comparator(build)}"
    yield (
        f"Blue names are nets of one channel. in: {circuit.input_scale:g}V for each unit of the stimulus. "
        f"vpos, vneg: ±{build.supply:g}V. The timer captures "
        + ("both edges of above." if circuit.lanes[0].reference else "the rising edges of up and down.")
    )
    for lane in circuit.lanes:
        if sine := lane.reference:
            peak, frequency = with_unit(sine.amplitude, "V"), with_unit(sine.frequency, "Hz", 7)
            yield f"{lane.name} generator: sine of {peak} peak, {frequency}"


def _width(block: Block) -> float:
    return points(LAYOUTS[block.kind].ports)[-1][0]


def _joins(before: Block | None, block: Block | None) -> bool:
    if before is None or block is None:
        return False
    return block.nodes[points(LAYOUTS[block.kind].ports).index((0, 0))] == before.nodes[-1]


def _rows(lane: Lane) -> list[list[Block]]:
    """Each stage of the filter starts a row, and so does the trigger."""
    rows: list[list[Block]] = []
    used = 0.0
    for before, block in zip([None, *lane.blocks], lane.blocks, strict=False):
        room = _width(block) + (BLOCK_GAP if _joins(before, block) else 2 * NAME_ROOM)
        if before is None or before.kind in ("cancel", "cancel_pair", "average") or used + room > ROW_WIDTH:
            rows.append([])
            used = 0.0
        rows[-1].append(block)
        used += room
    return rows


def _net(node: str) -> str:
    return re.sub(r"^ch\d+_", "", node)


def _write(
    drawing: Any, at: Point, text: str, *, colour: str = "black", size: int = 11, align: str = "left"
) -> None:
    # schemdraw reads markup and formulas in a label, and a user's file name may hold either.
    plain = re.sub(r"[$<>&\\{}^]|[^ -\uffff]", "?", text)
    drawing.add(
        elements.Label().right().at(at).label(plain, color=colour, fontsize=size, halign=align, ofst=0)
    )


def _port(drawing: Any, at: Point, node: str, *, side: int) -> None:
    drawing.add(elements.Dot(open=True, radius=0.1).at(at).color(NET_COLOUR))
    _write(
        drawing,
        (at[0] + 0.25 * side, at[1]),
        _net(node),
        colour=NET_COLOUR,
        align="left" if side > 0 else "right",
    )


def _draw_block(drawing: Any, circuit: Circuit, block: Block, origin: Point, joined: bool) -> None:
    layout = LAYOUTS[block.kind]
    values = {part.name.removeprefix(f"{block.name}."): part.value for part in circuit.parts}

    def place(x: float, y: float) -> Point:
        return origin[0] + x, origin[1] + y

    symbols = {"-": elements.Line, "R": elements.Resistor, "C": elements.Capacitor, "S": elements.Switch}
    for start, part, end in layout.segments():
        drawing.add(symbols[part[0]]().endpoints(place(*start), place(*end)))
        x, y = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
        if part == "S1":
            _write(drawing, place(x + 1, y + 0.4), part)
        elif part != "-":
            label = f"{part} {with_unit(values[part], 'F' if part[0] == 'C' else '')}"
            upright = start[0] == end[0]
            at = place(x - 0.4, y) if upright else place(x, y + 0.55)
            _write(drawing, at, label, align="right" if upright else "center")
    for point, count in Counter(end for start, _, stop in layout.segments() for end in (start, stop)).items():
        if count > 2:
            drawing.add(elements.Dot().at(place(*point)))
    for point in layout.grounds():
        drawing.add(elements.Ground().right().at(place(*point)))
    for name, (x, y, upper) in layout.amplifiers.items():
        symbol = elements.Opamp().right().scale(OPAMP_SCALE).at(place(x, y))
        drawn = drawing.add(symbol.flip() if upper == "+" else symbol)
        drawing.add(elements.Line().endpoints(drawn.out, place(x + 2, y)))
        _write(drawing, place(x + 0.55, y), name, size=9)
    if layout.box:
        (left, top), (right, bottom) = points(layout.box)
        drawing.add(elements.Rect(corner1=(left, bottom), corner2=(right, top)).right().at(origin))
        if block.kind == "one_shot":
            label = f"one-shot {with_unit(values['width'], 's')}"
        else:
            label = circuit.build.own_filters[int(block.values["number"])].subcircuit
        _write(drawing, place((left + right) / 2, (top + bottom) / 2), label, align="center")
    for point, node in zip(points(layout.ports)[:-1], block.nodes, strict=False):
        if point != (0, 0) or not joined:
            _port(drawing, place(*point), node, side=-1)
