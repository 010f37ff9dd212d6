"""Read the files in blocks/, which wire parts together, and in macromodels/, which stand for chips."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import NamedTuple

# Every block may use these nets of the board, and a macromodel's pins of these names are its supplies.
SUPPLIES = ("vpos", "vneg", "vlogic")
# Blocks of these kinds have no file. Each is one thing with all the block's nodes.
BARE = {"connector": "J1", "test_point": "TP1", "own_filter": "J1"}
BARE |= {"keyed_connector": "J1", "mounting_hole": "H1"}


class Element(NamedTuple):
    """A resistor, a capacitor, or a macromodel's signal pins. `values` give each parameter its part."""

    name: str
    kind: str
    nodes: tuple[str, ...]
    values: Mapping[str, str]


@dataclass(frozen=True)
class Block:
    """One use of the subcircuit in blocks/`kind`.subckt, with nominal values by part."""

    name: str
    kind: str
    nodes: tuple[str, ...]
    values: Mapping[str, float] = field(default_factory=dict)

    @property
    def elements(self) -> list[Element]:
        """With the nodes named as the whole board names them."""
        if self.kind in BARE:
            return [Element(BARE[self.kind], self.kind, self.nodes, {})]
        outer = dict(zip(pins_of(self.kind), self.nodes, strict=True)) | {
            net: net for net in ("0", *SUPPLIES)
        }
        inner = self.name.replace(".", "_")
        return [
            element._replace(nodes=tuple(outer.get(node, f"{inner}_{node}") for node in element.nodes))
            for element in _elements(self.kind)
        ]


@cache
def text_of(kind: str) -> str:
    """Of a block or a macromodel."""
    paths = (files("tem_circuits") / folder / f"{kind}.subckt" for folder in ("blocks", "macromodels"))
    return next(path for path in paths if path.is_file()).read_text("ascii")


@cache
def pins_of(kind: str) -> tuple[str, ...]:
    header = text_of(kind).partition(f".subckt tem_{kind} ")[2].partition("\n")[0]
    return tuple(header.partition(" params:")[0].split())


def signal_pins(kind: str) -> tuple[str, ...]:
    return tuple(pin for pin in pins_of(kind) if pin not in SUPPLIES)


@cache
def _elements(kind: str) -> list[Element]:
    elements = []
    for line in text_of(kind).splitlines():
        name, *nodes = line.partition(" params:")[0].split()
        if name[0] in "RC":
            elements.append(
                Element(name, "resistor" if name[0] == "R" else "capacitor", tuple(nodes[:2]), {})
            )
        elif name[0] == "X":
            model = nodes[-1].removeprefix("tem_")
            values = {parameter: part.upper() for parameter, part in re.findall(r"(\w+)=\{(\w+)\}", line)}
            elements.append(Element(name[1:], model, tuple(nodes[: len(signal_pins(model))]), values))
    return elements
