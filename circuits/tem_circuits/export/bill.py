"""The parts lists: one with a row for each part, and one to order from."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable

from tem_circuits.circuit import Circuit
from tem_circuits.netlist import Component, netlist_of
from tem_circuits.parts import with_unit

BILL_COLUMNS = ("reference", "part", "value", "nominal", "unit", "description", "role")
ORDER_COLUMNS = ("references", "quantity", "value", "manufacturer", "part_number", "package")
FORMULA = re.compile(r"[=+@]|-(?![\d.e+-]+$)")
NOT_BOUGHT = "test_point", "mounting_hole"
UNITS = {"resistor": "ohm", "capacitor": "F"}


def value_of(circuit: Circuit, component: Component, *, nominal: bool = False) -> str:
    """As a schematic writes it."""
    if component.kind in UNITS:
        value = component.nominal if nominal else circuit.values.get(component.role, component.nominal)
        return with_unit(value, "", 7).replace("µ", "u")
    if component.kind == "own_filter":
        return circuit.build.own_filters[int(component.block.values["number"])].subcircuit
    if component.chip:
        return component.package.part_number or component.chip.name
    return component.block.name.rpartition(".")[2].removeprefix("probe_")


def bill_of_materials(circuit: Circuit) -> str:
    """Values are plain numbers in SI units. A package's role lists those of its units."""
    rows = []
    for units in _packages(circuit):
        first, numbers = units[0], ("", "", "")
        if first.kind in UNITS:
            value = circuit.values.get(first.role, first.nominal)
            numbers = f"{value:.7g}", f"{first.nominal:.7g}", UNITS[first.kind]
        title = first.chip.title if first.chip else first.kind.replace("_", " ")
        roles = " ".join(unit.role for unit in units if not unit.spare)
        rows.append((first.reference, title, *numbers, _description(circuit, first), roles))
    return table(BILL_COLUMNS, rows)


def order_list(circuit: Circuit) -> str:
    groups = defaultdict(list)
    for first, *_ in _packages(circuit):
        if first.kind not in NOT_BOUGHT:
            value = value_of(circuit, first, nominal=True) if first.chip or first.material else "header"
            groups[value, first.manufacturer, first.package.part_number, first.package.name].append(
                first.reference
            )
    return table(ORDER_COLUMNS, ((" ".join(names), str(len(names)), *item) for item, names in groups.items()))


def unsold(circuit: Circuit) -> list[str]:
    """A sentence for each resistor or capacitor that has no part number."""
    groups = defaultdict(list)
    for first, *_ in _packages(circuit):
        if first.material and not first.package.part_number:
            groups[_description(circuit, first)].append(first.reference)
    return [f"{', '.join(names)}: the catalogue has no {item}" for item, names in groups.items()]


def _packages(circuit: Circuit) -> list[list[Component]]:
    packages = defaultdict(list)
    for section in netlist_of(circuit):
        for component in section.everything:
            if component.kind != "mounting_hole":
                packages[component.reference].append(component)
    return [
        packages[name]
        for name in sorted(packages, key=lambda name: (name.rstrip("0123456789"), len(name), name))
    ]


def _description(circuit: Circuit, component: Component) -> str:
    chip, package = component.chip, component.package
    if component.material:
        value = with_unit(component.nominal, "F" if component.kind == "capacitor" else "Ω")
        return f"{value} ±{100 * component.tolerance:g}% {component.material.name}"
    if chip and chip.model:
        return f"model {chip.model.subcircuit} from {chip.model.path.name}, {package.name}"
    return f"{value_of(circuit, component)}, {package.name}"


def table(columns: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    """A spreadsheet would run a cell that starts like a formula, as a user's subcircuit's name may."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(columns)
    table.writerows(["'" * bool(FORMULA.match(cell)) + cell for cell in row] for row in rows)
    return text.getvalue()
