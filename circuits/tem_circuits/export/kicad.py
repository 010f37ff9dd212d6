"""A KiCad project, in the formats of version 8, which later versions open.

Its symbols are in the project, so only the footprints come from KiCad's own libraries. The Python libraries
for these files either need those libraries installed, or stop at version 7.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import count
from uuid import NAMESPACE_OID, uuid5

from tem_circuits.circuit import Circuit
from tem_circuits.export.bill import NOT_BOUGHT
from tem_circuits.export.drawing import Placed, Text
from tem_circuits.export.layouts import Point
from tem_circuits.export.sheet import lay_out
from tem_circuits.export.symbols import Symbol

PROJECT, LIBRARY = "board", "temloop"
SCHEMATIC, SETTINGS = f"{PROJECT}.kicad_sch", f"{PROJECT}.kicad_pro"
# KiCad writes its own name here when it saves.
GENERATOR = '(generator "temloop")'
MILLIMETRES = 5.08  # in a drawing unit
TEXT_HEIGHT = 1.27
STROKE = "(stroke (width 0) (type default))"


def kicad_project(circuit: Circuit) -> dict[str, str]:
    """Its files by name."""
    sheet, width, height = lay_out(circuit)
    symbols = {placed.symbol.name: placed.symbol for placed in sheet.symbols}.values()
    numbers, unnamed = count(), Counter[str]()

    def identity() -> str:
        return _identity(str(next(numbers)))

    lines = [
        f"(kicad_sch (version 20231120) {GENERATOR} {_identity('sheet')}",
        f'(paper "User" {MILLIMETRES * width:g} {MILLIMETRES * height:g}) (title_block (title "Time '
        'encoding machine"))',
        "(lib_symbols",
        *(line for symbol in symbols for line in _definition(symbol, f"{LIBRARY}:{symbol.name}")),
        ")",
        *(f"(junction (at {_xy(at)}) (diameter 0) (color 0 0 0 0) {identity()})" for at in sheet.junctions),
        *(f"(no_connect (at {_xy(at)}) {identity()})" for at in sheet.open_pins),
        *(
            f"(wire (pts (xy {_xy(start)}) (xy {_xy(end)})) {STROKE} {identity()})"
            for start, end in sheet.wires
        ),
        *(
            f"(text {_quoted(note.words)} (at {_xy(note.at)} 0) {_effects(note)} {identity()})"
            for note in sheet.notes
        ),
        *(
            f"(label {_quoted(net.words)} (at {_xy(net.at)} {180 * (net.side < 0)}) "
            f"{_effects(net, ' bottom')} {identity()})"
            for net in sheet.labels
        ),
        *(line for placed in sheet.symbols for line in _instance(placed, unnamed)),
        '(sheet_instances (path "/" (page "1"))))\n',
    ]
    library = (line for symbol in symbols for line in _definition(symbol, symbol.name))
    entry = (
        f'(lib (name "{LIBRARY}") (type "KiCad") (uri "${{KIPRJMOD}}/{LIBRARY}.kicad_sym") (options "") '
        '(descr ""))'
    )
    return {
        SCHEMATIC: "\n".join(lines),
        SETTINGS: json.dumps({"meta": {"filename": SETTINGS, "version": 1}}, indent=2) + "\n",
        f"{LIBRARY}.kicad_sym": "\n".join(
            [f"(kicad_symbol_lib (version 20231120) {GENERATOR}", *library, ")\n"]
        ),
        "sym-lib-table": f"(sym_lib_table (version 7)\n{entry})\n",
    }


def _identity(name: str) -> str:
    """The same at each export, so that a layout's footprints stay tied to their symbols."""
    return f'(uuid "{uuid5(NAMESPACE_OID, name)}")'


def _quoted(text: str) -> str:
    """KiCad would expand ${…} in a user's text."""
    return json.dumps(re.sub(r"[\0-\x1f]|\$(?=\{)", "?", text), ensure_ascii=False)


def _xy(point: Point, upwards: int = -1) -> str:
    """A sheet's y points down, and a symbol's up."""
    return f"{MILLIMETRES * point[0]:z.3f} {upwards * MILLIMETRES * point[1]:z.3f}"


def _effects(text: Text, more: str = "", *, hidden: bool = False) -> str:
    size = f"{TEXT_HEIGHT * text.size:.3g}"
    justify = f" (justify {'left' if text.side > 0 else 'right'}{more})" if text.side else ""
    return f"(effects (font (size {size} {size})){justify}{' (hide yes)' * hidden})"


def _definition(symbol: Symbol, name: str) -> Iterator[str]:
    power, small = symbol.letter[0] == "#", _effects(Text("", (0, 0), 0, 0.8))
    names = (
        "(pin_names (offset 0.5))" if symbol.numbered else "(pin_numbers hide) (pin_names (offset 0) hide)"
    )
    yield f'(symbol "{name}" {"(power) " * power}{names} (in_bom yes) (on_board yes)'
    for field, value in (("Reference", symbol.letter), ("Value", symbol.name)):
        yield f'(property "{field}" "{value}" (at 0 0 0) {small})'
    if len(symbol.units) > 1:
        yield f'(property "ki_locked" "" (at 0 0 0) {small})'  # its units aren't all alike
    for unit, shape in enumerate(symbol.units, 1):
        yield f'(symbol "{symbol.name}_{unit}_1"'
        for line in shape.lines:
            yield (
                f"(polyline (pts {' '.join(f'(xy {_xy(point, 1)})' for point in line)}) {STROKE} (fill "
                "(type none)))"
            )
        for pin in shape.pins:
            yield (
                f"(pin {pin.role} line (at {_xy(pin.at, 1)} {180 * (pin.side > 0)}) (length "
                f"{MILLIMETRES * pin.length:g}) "
                f'(name "{pin.name or "~"}" {small}) (number "{pin.number}" {small}))'
            )
        yield ")"
    yield ")"


def _instance(placed: Placed, unnamed: Counter[str]) -> Iterator[str]:
    component, symbol, unit = placed.component, placed.symbol, placed.unit + 1
    unnamed[symbol.letter] += 1
    reference = component.reference if component else f"{symbol.letter}{unnamed[symbol.letter]:03}"
    bought = "yes" if component and component.kind not in NOT_BOUGHT else "no"
    yield (
        f'(symbol (lib_id "{LIBRARY}:{symbol.name}") (at {_xy(placed.at)} {90 * placed.quarters}) '
        f"{'(mirror x) ' * placed.flipped}(unit {unit}) (in_bom {bought}) (on_board yes) "
        f"{_identity(f'{reference} {unit}')}"
    )
    fields = {"Reference": reference, "Value": placed.captions[1].words if component else symbol.name}
    if component:
        package = component.package
        if placed.captions[2:]:
            fields["Dielectric"] = placed.captions[2].words
        fields |= {
            "Footprint": package.footprint,
            "Manufacturer": component.manufacturer,
            "MPN": package.part_number,
        }
    for index, (field, value) in enumerate(fields.items()):
        shown = index < len(placed.captions)
        text = placed.captions[index] if shown else Text("", placed.at)
        # A field turns with its symbol, so it is turned back.
        effects = _effects(text._replace(side=-text.side if placed.quarters else text.side), hidden=not shown)
        yield (
            f'(property "{field}" {_quoted(value)} (at {_xy(text.at)} {90 * (placed.quarters % 2)}) '
            f"{effects})"
        )
    path = uuid5(NAMESPACE_OID, "sheet")
    yield f'(instances (project "{PROJECT}" (path "/{path}" (reference "{reference}") (unit {unit})))))'
