"""One list of the board's components, from which the deck, the parts lists and the schematics all come.

Each has a unique reference. Chips are packed within their channel, and get their decoupling here.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tem_circuits import passives
from tem_circuits.chips import Chip, Package
from tem_circuits.circuit import Circuit
from tem_circuits.passives import Material
from tem_circuits.templates import SUPPLIES, Block, Element

DECOUPLING = 100e-9
LETTERS = {"resistor": "R", "capacitor": "C", "clamp": "D", "suppressor": "D", "test_point": "TP"}
LETTERS |= {
    "connector": "J",
    "keyed_connector": "J",
    "own_filter": "J",
    "trimmer": "VR",
    "mounting_hole": "H",
}
# The nets of a unit that is left over, where "" is one of its own and None is an open pin.
SPARE_PINS: dict[str, tuple[str | None, ...]] = {
    "op_amp": ("0", "", ""),
    "comparator": ("0", "vneg", None),
    "nor": ("0", "0", None),
    "one_shot": ("vlogic", "0", "0", None, None, None, None),
    "switch": ("0", "0", "0"),
}


@dataclass(frozen=True, kw_only=True)
class Component:
    """One unit of a package. A `spare` one is tied off, and needs no simulating.

    role: its block's name and its own there, as in ch0.pole1.R1.
    nodes: of its signal pins, whose numbers are `package.units[unit]`.
    """

    reference: str
    unit: int = 0
    role: str
    block: Block
    element: Element
    manufacturer: str
    package: Package
    chip: Chip | None = None
    material: Material | None = None
    tolerance: float = 0.0
    spare: bool = False

    @property
    def kind(self) -> str:
        return self.element.kind

    @property
    def nodes(self) -> tuple[str, ...]:
        return self.element.nodes

    @property
    def label(self) -> str:
        return self.reference + "ABCD"[self.unit] * (len(self.package.units) > 1)

    @property
    def nominal(self) -> float:
        return self.block.values[self.element.name]


@dataclass(frozen=True)
class Section:
    """The common blocks' components, or a lane's; then its spare units and its decoupling."""

    name: str
    components: tuple[Component, ...]
    extras: tuple[Component, ...]

    @property
    def everything(self) -> tuple[Component, ...]:
        return *self.components, *self.extras


def netlist_of(circuit: Circuit) -> list[Section]:
    counts: Counter[str] = Counter()
    groups = [("common", circuit.common), *((lane.name, lane.blocks) for lane in circuit.lanes)]
    return [_section(circuit, name, blocks, counts) for name, blocks in groups]


def _section(circuit: Circuit, name: str, blocks: Sequence[Block], counts: Counter[str]) -> Section:
    elements = [(block, element) for block in blocks for element in block.elements]
    unplaced, components = Counter(element.kind for _, element in elements), []
    last: dict[str, Component] = {}
    for block, element in elements:
        before = last.get(element.kind)
        if before and before.unit + 1 < len(before.package.units):
            role = f"{block.name}.{element.name}"
            component = replace(before, unit=before.unit + 1, role=role, block=block, element=element)
        else:
            component = _new(circuit, block, element, unplaced[element.kind], counts)
        unplaced[element.kind] -= 1
        components.append(component)
        last[element.kind] = component
    extras = [spare for component in last.values() for spare in _spares(component)]
    for component in (each for each in components if not each.unit):
        for rail in (rail for rail in SUPPLIES if rail in component.package.power.values()):
            block = Block(f"{component.reference}.{rail}", "decoupling", (rail,), {"C1": DECOUPLING})
            extras.append(_new(circuit, block, block.elements[0], 1, counts))
    return Section(name, tuple(components), tuple(extras))


def _new(circuit: Circuit, block: Block, element: Element, wanted: int, counts: Counter[str]) -> Component:
    """The first unit of the smallest package that holds `wanted` more, or else of the largest."""
    build, kind, letter = circuit.build, element.kind, LETTERS.get(element.kind, "U")
    counts[letter] += 1
    chip, material, tolerance = build.chips.by_kind.get(kind), None, 0.0
    if chip:
        package = next((each for each in chip.packages if len(each.units) >= wanted), chip.packages[-1])
        manufacturer = chip.manufacturer
    elif kind in ("resistor", "capacitor"):
        plain = block.kind == "decoupling" or block in circuit.common
        (manufacturer, package, material), tolerance = build.passive(block, element, plain=plain)
    else:
        manufacturer, package = passives.HARDWARE.get(kind) or passives.header(len(element.nodes))
    return Component(
        reference=f"{letter}{counts[letter]}",
        role=f"{block.name}.{element.name}",
        block=block,
        element=element,
        manufacturer=manufacturer,
        package=package,
        chip=chip,
        material=material,
        tolerance=tolerance,
    )


def _spares(last: Component) -> Iterator[Component]:
    for unit in range(last.unit + 1, len(last.package.units)):
        own = f"{last.reference}{'ABCD'[unit]}".lower()
        nodes = tuple(
            f"{own}_open{pin}" if net is None else net or f"{own}_spare"
            for pin, net in enumerate(SPARE_PINS[last.kind])
        )
        block = Block(f"{last.reference}.spare{unit}", "spare", nodes)
        element = Element("U1", last.kind, nodes, {})
        yield replace(last, unit=unit, role=block.name, block=block, element=element, spare=True)
