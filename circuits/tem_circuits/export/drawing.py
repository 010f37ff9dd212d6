"""Draw one block: its symbols, wires and net names, round the point where the signal enters it."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tem_circuits.export.layouts import LAYOUTS, Point, points
from tem_circuits.export.symbols import GROUND, NET_NAMES, POWER_FLAG, Shape, Symbol, symbol_of
from tem_circuits.netlist import Component

LETTER_WIDTH = 0.24
STUB, GROUND_STUB = 0.25, 3.25
PART_GAP = 1.0


class Text(NamedTuple):
    """It runs to the right of `at` if `side` is +1, to the left if −1, and is centred if 0."""

    words: str
    at: Point
    side: int = 1
    size: float = 1.0


class Placed(NamedTuple):
    """One unit of a symbol, turned anticlockwise by `quarters`, or else `flipped` top to bottom."""

    symbol: Symbol
    unit: int
    at: Point
    quarters: int = 0
    flipped: bool = False
    component: Component | None = None
    captions: tuple[Text, ...] = ()  # its reference, its value, and a capacitor's dielectric

    @property
    def shape(self) -> Shape:
        return self.symbol.units[self.unit]

    def place(self, point: Point) -> Point:
        turned = complex(point[0], -point[1] if self.flipped else point[1]) * 1j**self.quarters
        return self.at[0] + turned.real, self.at[1] + turned.imag


@dataclass
class Drawing:
    symbols: list[Placed] = field(default_factory=list)
    wires: list[tuple[Point, Point]] = field(default_factory=list)
    labels: list[Text] = field(default_factory=list)
    notes: list[Text] = field(default_factory=list)
    open_pins: list[Point] = field(default_factory=list)

    def add(self, other: "Drawing", at: Point) -> None:
        def moved(point: Point) -> Point:
            return point[0] + at[0], point[1] + at[1]

        def shifted(texts: Sequence[Text]) -> list[Text]:
            return [text._replace(at=moved(text.at)) for text in texts]

        self.symbols += [
            each._replace(at=moved(each.at), captions=tuple(shifted(each.captions))) for each in other.symbols
        ]
        self.wires += [(moved(start), moved(end)) for start, end in other.wires]
        self.labels += shifted(other.labels)
        self.notes += shifted(other.notes)
        self.open_pins += map(moved, other.open_pins)

    @property
    def junctions(self) -> list[Point]:
        ends = Counter(end for wire in self.wires for end in wire)
        ends.update(each.place(pin.at) for each in self.symbols for pin in each.shape.pins)
        return [point for point, count in ends.items() if count > 2]

    @property
    def corners(self) -> tuple[Point, Point]:
        """Of a box round it all, on the grid."""
        x, y = zip(*self._extremes(), strict=True)
        return (min(x) // 0.25 / 4, min(y) // 0.25 / 4), (-(-max(x) // 0.25) / 4, -(-max(y) // 0.25) / 4)

    def _extremes(self) -> Iterator[Point]:
        yield from (end for wire in self.wires for end in wire)
        yield from (each.place(corner) for each in self.symbols for corner in each.shape.corners)
        for text in (*self.labels, *self.notes, *(text for each in self.symbols for text in each.captions)):
            width = LETTER_WIDTH * text.size * len(text.words)
            yield from ((text.at[0] + width * (text.side + end) / 2, text.at[1] + end / 4) for end in (-1, 1))


def _dielectric(component: Component, at: Point, side: int) -> tuple[Text, ...]:
    material = component.material if component.kind == "capacitor" else None
    return (Text(material.name, at, side, 0.7),) if material else ()


@dataclass(frozen=True)
class Artist:
    """`captions` give each component's value by its role, and `uses` count each net's pins."""

    captions: dict[str, str]
    uses: Counter[str]

    def block(self, members: Sequence[Component], *, wired: Collection[Point] = ()) -> Drawing:
        """Wires will come to the `wired` ports, which then need no name."""
        block, drawing = members[0].block, Drawing()
        if (layout := LAYOUTS.get(block.kind)) is None:
            for component in members:
                alone = self._alone(component, component.unit, component.nodes)
                left = drawing.corners[1][0] + PART_GAP if drawing.symbols else 0.0
                drawing.add(alone, (left - alone.corners[0][0], 0))
            if block.name == "power":
                self._flag_supplies(drawing, block.nodes)
            return drawing
        named = {component.element.name: component for component in members}
        for start, part, end in layout.segments():
            if part == "-":
                drawing.wires.append((start, end))
            else:
                self._between(drawing, named[part], start, end)
        drawing.symbols += [Placed(GROUND, 0, point) for point in layout.grounds()]
        for name, (x, y, upper) in layout.chips.items():
            above, below = {"one_shot": (1.7, 1.7), "switch": (1.1, 0.8)}.get(named[name].kind, (0.9, 0.9))
            reference, value = self._captions(named[name], (x + 1.4, y + above), (x + 1.4, y - below), 0)
            captions = reference, value._replace(size=0.7)
            drawing.symbols.append(
                Placed(
                    symbol_of(named[name]), named[name].unit, (x, y), 0, upper == "-", named[name], captions
                )
            )
        drawing.labels += [Text(NET_NAMES["vlogic"], point, -1) for point in points(layout.logic_supply)]
        for port, (point, net) in enumerate(zip(points(layout.ports), block.nodes, strict=True), 1):
            if point not in wired:
                drawing.labels.append(
                    Text(NET_NAMES.get(net, net), point, 1 if port == len(block.nodes) else -1)
                )
        return drawing

    def supplies(self, component: Component) -> Drawing:
        """A chip's unit that has its supply pins."""
        return self._alone(component, len(component.package.units), tuple(component.package.power.values()))

    def _captions(self, component: Component, first: Point, second: Point, side: int) -> tuple[Text, Text]:
        return Text(component.label, first, side), Text(self.captions[component.role], second, side)

    def _between(self, drawing: Drawing, component: Component, start: Point, end: Point) -> None:
        start, end = sorted((start, end))
        x, y = (round((first + second) * 2) / 4 for first, second in zip(start, end, strict=True))
        upright = start[0] == end[0]
        captions = self._captions(component, (x - 0.1, y + 0.6), (x + 0.1, y + 0.6), -1)
        captions = captions[0], captions[1]._replace(side=1)
        if upright:
            captions = self._captions(component, (x - 0.5, y + 0.2), (x - 0.5, y - 0.2), -1)
        dielectric = _dielectric(component, (x - 0.5, y - 0.6) if upright else (x + 0.6, y - 0.25), -upright)
        placed = Placed(
            symbol_of(component), 0, (x, y), int(upright), False, component, captions + dielectric
        )
        drawing.symbols.append(placed)
        for pin, point in zip(placed.shape.pins, (start, end), strict=True):
            drawing.wires.append((point, placed.place(pin.at)))

    def _alone(self, component: Component, unit: int, nets: tuple[str, ...]) -> Drawing:
        symbol, drawing = symbol_of(component), Drawing()
        (left, bottom), (right, top) = symbol.units[unit].corners
        middle = (left + right) / 2
        captions = self._captions(component, (middle, top + 0.35), (middle, bottom - 0.35), 0)
        if unit != component.unit:
            captions = captions[0]._replace(words=component.reference + "ABCDE"[unit]), captions[1]
        dielectric = _dielectric(component, (middle, bottom - 0.7), 0)
        drawing.symbols.append(Placed(symbol, unit, (0, 0), 0, False, component, captions + dielectric))
        numbers = component.package.units[unit] if unit == component.unit else tuple(component.package.power)
        for pin in symbol.units[unit].pins:
            net = nets[numbers.index(pin.number)]
            # Ground's symbol is taller than a line of text, so on a header it goes out past the names.
            stub = GROUND_STUB if net == "0" and "connector" in component.kind and len(nets) > 2 else STUB
            end = pin.at[0] + stub * pin.side, pin.at[1]
            if self.uses[net] < 2 and net not in NET_NAMES:
                drawing.open_pins.append(pin.at)
                continue
            drawing.wires.append((pin.at, end))
            if net == "0":
                drawing.symbols.append(Placed(GROUND, 0, end, pin.side % 4))
            else:
                drawing.labels.append(Text(NET_NAMES.get(net, net), end, pin.side))
        return drawing

    def _flag_supplies(self, drawing: Drawing, nets: tuple[str, ...]) -> None:
        left = drawing.corners[1][0] + PART_GAP
        for index, net in enumerate(nets):
            at, end = (left + 3 * index, 0.0), (left + 3 * index, -0.75)
            drawing.symbols.append(Placed(POWER_FLAG, 0, at))
            drawing.wires.append((at, end))
            if net == "0":
                drawing.symbols.append(Placed(GROUND, 0, end))
            else:
                drawing.labels.append(Text(NET_NAMES[net], end))
