"""The schematic's symbols. One unit of length is 5.08 mm, and y points up."""

import math
import re
from typing import NamedTuple

from tem_circuits.export.layouts import Point
from tem_circuits.netlist import Component
from tem_circuits.templates import signal_pins

Line = tuple[Point, ...]

PIN_PITCH = 0.5
OUTPUT_PINS = {"out", "q", "q_bar"}
PIN_NAMES = {"a_bar": "~{A}", "clear_bar": "~{CLR}", "q_bar": "~{Q}", "rc": "RxCx", "cap": "Cx"}
NET_NAMES = {"0": "GND", "vpos": "VPOS", "vneg": "VNEG", "vlogic": "VLOGIC"}


class Pin(NamedTuple):
    """It is wired at `at`, and runs from there to the body: `side` is −1 on the left and +1 on the right."""

    number: int
    name: str
    role: str  # KiCad's electrical type
    at: Point
    side: int
    length: float = 0.5


class Shape(NamedTuple):
    lines: tuple[Line, ...]
    pins: tuple[Pin, ...]

    @property
    def corners(self) -> tuple[Point, Point]:
        x, y = zip(
            *(point for line in self.lines for point in line), *(pin.at for pin in self.pins), strict=True
        )
        return (min(x), min(y)), (max(x), max(y))


class Symbol(NamedTuple):
    """A shape for each unit. A chip's last unit has its supplies."""

    name: str
    letter: str
    units: tuple[Shape, ...]
    numbered: bool = True


GROUND = Symbol(
    "GND",
    "#PWR",
    (
        Shape(
            (((0, 0), (0, -0.25), (0.15, -0.25), (0, -0.45), (-0.15, -0.25), (0, -0.25)),),
            (Pin(1, "GND", "power_in", (0, 0), 1, 0),),
        ),
    ),
    numbered=False,
)
# It tells KiCad's rules check that a net is powered from off the board.
POWER_FLAG = Symbol(
    "PWR_FLAG",
    "#FLG",
    (
        Shape(
            (((0, 0), (0, 0.25), (-0.2, 0.375), (0, 0.5), (0.2, 0.375), (0, 0.25)),),
            (Pin(1, "", "power_out", (0, 0), 1, 0),),
        ),
    ),
    numbered=False,
)


def symbol_of(component: Component) -> Symbol:
    package, kind, letter = component.package, component.kind, component.reference.rstrip("0123456789")
    if kind in ("resistor", "capacitor"):
        return Symbol(letter, letter, (_passive(kind),), numbered=False)
    if kind == "mounting_hole":
        return Symbol("MountingHole", letter, (Shape((_circle(0, 0.4), _circle(0, 0.25)), ()),))
    if not component.chip:
        name = "TestPoint" if kind == "test_point" else f"Header_{len(package.units[0])}"
        return Symbol(
            name, letter, (_box([(number, "", "passive") for number in package.units[0]], [], 0.5),)
        )
    units = [_unit(kind, numbers) for numbers in package.units]
    if package.power:
        pins = [
            (number, package.pin_names.get(number, NET_NAMES[net]), "power_in")
            for number, net in package.power.items()
        ]
        units.append(_box(pins, [], 1.75))
    return Symbol(
        re.sub(r"\W", "_", package.part_number or f"{kind}_{len(package.units)}", flags=re.ASCII),
        letter,
        tuple(units),
    )


def _rectangle(left: float, bottom: float, right: float, top: float) -> Line:
    return (left, bottom), (left, top), (right, top), (right, bottom), (left, bottom)


def _circle(x: float, radius: float) -> Line:
    turns = (step * math.pi / 6 for step in range(13))
    return tuple((round(x + radius * math.cos(turn), 3), round(radius * math.sin(turn), 3)) for turn in turns)


def _passive(kind: str) -> Shape:
    lines: tuple[Line, ...] = (_rectangle(-0.5, -0.2, 0.5, 0.2),)
    if kind == "capacitor":
        lines = ((-0.125, -0.375), (-0.125, 0.375)), ((0.125, -0.375), (0.125, 0.375))
    length = 0.25 if kind == "resistor" else 0.625
    return Shape(
        lines,
        tuple(
            Pin(number, "", "passive", (0.75 * side, 0), side, length) for number, side in ((1, -1), (2, 1))
        ),
    )


def _unit(kind: str, numbers: tuple[int, ...]) -> Shape:
    def pins(*places: tuple[str, Point]) -> tuple[Pin, ...]:
        return tuple(
            Pin(number, "", role, at, 1 if at[0] > 1 else -1, 0.25)
            for number, (role, at) in zip(numbers, places, strict=True)
        )

    gate = ("input", (0, 0.5)), ("input", (0, -0.5)), ("output", (2, 0))
    if kind in ("op_amp", "comparator"):
        signs = ((0.35, 0.45), (0.55, 0.45)), ((0.45, 0.35), (0.45, 0.55)), ((0.35, -0.45), (0.55, -0.45))
        step = (((0.7, -0.12), (0.9, -0.12), (0.9, 0.12), (1.1, 0.12)),) * (kind == "comparator")
        return Shape((((0.25, 0.875), (1.75, 0), (0.25, -0.875), (0.25, 0.875)), *signs, *step), pins(*gate))
    if kind == "nor":
        shield = (0.15, 0.7), (0.8, 0.65), (1.25, 0.4), (1.55, 0), (1.25, -0.4), (0.8, -0.65), (0.15, -0.7)
        back = (0.25, -0.5), (0.36, -0.2), (0.36, 0.2), (0.25, 0.5), (0.15, 0.7)
        return Shape(((*shield, *back), _circle(1.65, 0.1)), pins(*gate))
    if kind == "switch":
        lever = (
            ((0.25, 0.5), (0.6, 0.5), (1.35, 0.85)),
            ((1.4, 0.5), (1.75, 0.5)),
            ((0.25, -0.5), (1, -0.5), (1, 0.5)),
        )
        return Shape(lever, pins(("passive", (0, 0.5)), ("passive", (2, 0.5)), ("input", (0, -0.5))))
    left, right = [], []
    for number, name in zip(numbers, signal_pins(kind), strict=True):
        shown = PIN_NAMES.get(name, name.upper())
        if name in OUTPUT_PINS:
            right.append((number, shown, "output"))
        else:
            left.append(
                (number, shown, "input" if kind == "one_shot" and name not in ("rc", "cap") else "passive")
            )
    return _box(left, right, 2.0)


def _box(left: list[tuple[int, str, str]], right: list[tuple[int, str, str]], width: float) -> Shape:
    top = PIN_PITCH * (max(len(left), len(right)) - 1) / 2
    pins = tuple(
        Pin(*pin, (x, top - PIN_PITCH * row), side)
        for column, x, side in ((left, 0.0, -1), (right, width + 1, 1))
        for row, pin in enumerate(column)
    )
    return Shape((_rectangle(0.5, -top - 0.375, width + 0.5, top + 0.375),), pins)
