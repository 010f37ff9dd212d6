"""Lay a board's blocks out on one sheet: in rows, in signal order, with each channel's supplies below it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from tem_circuits.circuit import Circuit
from tem_circuits.export.bill import NOT_BOUGHT, value_of
from tem_circuits.export.drawing import Artist, Drawing, Text
from tem_circuits.export.layouts import LAYOUTS, points
from tem_circuits.export.loop import draw_loop, loop_blocks
from tem_circuits.netlist import Component, Section, netlist_of
from tem_circuits.parts import with_unit
from tem_circuits.templates import Block

# In drawing units. Channels go into a further column once one is this tall.
ROW_WIDTH, MOST_HEIGHT = 78.0, 200.0
BLOCK_GAP, ROW_GAP, LINE_HEIGHT = 1.0, 1.0, 0.75
MARGIN, TITLE_BLOCK = 4.0, 7.0
STAGE_ENDS = ("cancel", "cancel_pair", "average")


def lay_out(circuit: Circuit) -> tuple[Drawing, float, float]:
    """The drawing, which lies to the right of and below (0, 0), with the paper's width and height."""
    sections = netlist_of(circuit)
    everything = [component for section in sections for component in section.everything]
    artist = Artist(
        {component.role: value_of(circuit, component) for component in everything},
        Counter(net for component in everything for net in component.nodes),
    )
    sheet, left, top = Drawing(), MARGIN, -MARGIN
    for line in _heading(circuit):
        sheet.notes.append(Text(line, (left, top), size=1.3))
        top -= LINE_HEIGHT
    for section in sections:
        if top < -MOST_HEIGHT:
            left, top = sheet.corners[1][0] + MARGIN, -MARGIN
        title = "Connectors and shared parts" if section.name == "common" else f"Channel {section.name}"
        sheet.notes.append(Text(title, (left, top - ROW_GAP), size=1.8))
        top -= 2 * ROW_GAP
        for row in (*_signal_rows(artist, section.components), *_wrapped(_supplies(artist, section))):
            (start, low), (_, high) = row.corners
            sheet.add(row, (left - start, top - high))
            top -= high - low + ROW_GAP
    (_, bottom), (right, _) = sheet.corners
    return sheet, right + MARGIN, TITLE_BLOCK - bottom + MARGIN / 2


def _heading(circuit: Circuit) -> Iterator[str]:
    build = circuit.build
    yield f"Time encoding machine, T = {with_unit(build.time_scale, 's')}, parts ±{100 * build.tolerance:g}%"
    yield f"VPOS and VNEG are ±{build.supply:g}V from a linear supply. VLOGIC is the mcu's {build.logic:g}V."
    if circuit.input_scale != 1:
        ahead = "A DIVIDER" if circuit.input_scale < 1 else "AN AMPLIFIER"
        yield f"{ahead} OF YOUR OWN GOES FIRST: the input takes {circuit.input_scale:g}V for each unit."
    for lane in circuit.lanes:
        if sine := lane.generator:
            yield (
                f"{lane.name}_generator needs a sine of {with_unit(sine.amplitude, 'V')} peak at "
                f"{with_unit(sine.frequency, 'Hz', 7)}."
            )
    yield from circuit.notes
    yield "Layout: one ground plane, each decoupling capacitor at its pin, and the logic far from the input."
    used = {element.kind for block in circuit.blocks for element in block.elements}
    for chip in (chip for kind, chip in build.chips.by_kind.items() if kind in used and chip.layout):
        yield f"Layout of the {chip.name}: {chip.layout}"


def _joins(before: Block | None, block: Block) -> bool:
    if before is None or not (before.kind in LAYOUTS and block.kind in LAYOUTS) or block.kind == "pull_up":
        return False
    return block.nodes[points(LAYOUTS[block.kind].ports).index((0, 0))] == before.nodes[-1]


def _signal_rows(artist: Artist, components: Sequence[Component]) -> Iterator[Drawing]:
    blocks = {
        block.name.rpartition(".")[2]: list(group)
        for block, group in groupby(components, lambda component: component.block)
    }
    looped = {name: blocks.pop(name) for name in loop_blocks(blocks)}
    yield from _chained(artist, blocks.values())
    if looped:
        yield draw_loop(artist, looped)


def _chained(artist: Artist, blocks: Iterable[Sequence[Component]]) -> Iterator[Drawing]:
    """Each stage of the filter starts a row."""
    row, before, outlet = Drawing(), None, 0.0
    for members in blocks:
        block = members[0].block
        (low_x, _), (high_x, _) = artist.block(members).corners
        if before and (before.kind in STAGE_ENDS or row.corners[1][0] + high_x - low_x > ROW_WIDTH):
            yield row
            row, before = Drawing(), None
        joined = _joins(before, block)
        drawing, used = artist.block(members, wired=[(0, 0)] * joined), row.corners[1][0] if before else 0.0
        left = used + BLOCK_GAP * (bool(before) and not joined) - drawing.corners[0][0]
        if joined:
            row.wires.append(((outlet, 0.0), (left, 0.0)))
        if block.kind not in NOT_BOUGHT:
            title_at = drawing.corners[0][0], max(drawing.corners[1][1], 2.0) + 0.25
            drawing.notes.append(Text(block.name.rpartition(".")[2].replace("_", " "), title_at))
        row.add(drawing, (left, 0))
        before, outlet = (
            block,
            left + (points(LAYOUTS[block.kind].ports)[-1][0] if block.kind in LAYOUTS else 0),
        )
    yield row


def _supplies(artist: Artist, section: Section) -> Iterator[Drawing]:
    """Each chip's supply pins, then its decoupling and its spare units."""
    for chip in (each for each in section.components if each.package.power and not each.unit):
        drawing = artist.supplies(chip)
        for extra in (each for each in section.extras if each.role.startswith(f"{chip.reference}.")):
            part = artist.block([extra])
            drawing.add(part, (drawing.corners[1][0] + BLOCK_GAP / 2 - part.corners[0][0], 0))
        yield drawing


def _wrapped(drawings: Iterator[Drawing]) -> Iterator[Drawing]:
    row = Drawing()
    for drawing in drawings:
        (left, _), (right, _) = drawing.corners
        if row.symbols and row.corners[1][0] + right - left > ROW_WIDTH:
            yield row
            row = Drawing()
        row.add(drawing, ((row.corners[1][0] + 2 * BLOCK_GAP if row.symbols else 0.0) - left, 0))
    if row.symbols:
        yield row
