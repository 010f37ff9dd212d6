"""The bill of materials."""

import csv
import io
from collections.abc import Iterator

from tem_circuits.circuit import Circuit
from tem_circuits.parts import Block, engineering
from tem_circuits.spec import Build
from tem_circuits.vendor import Subcircuit

COLUMNS = ("reference", "part", "value", "nominal", "unit", "description")


def with_unit(value: float, unit: str, digits: int = 4) -> str:
    return engineering(value, digits).replace("Meg", "M").replace("u", "µ") + unit


def describe_opamp(build: Build) -> str:
    opamp = build.opamp
    if opamp.model:
        return _describe_model(opamp.model)
    return (
        f"gain-bandwidth {with_unit(opamp.gain_bandwidth, 'Hz')}, slew rate {opamp.slew_rate / 1e6:.4g}V/µs, "
        f"offset within {with_unit(opamp.offset, 'V')}, output to ±{build.rails[1]:g}V on ±{build.supply:g}V"
    )


def describe_comparator(build: Build) -> str:
    comparator = build.comparator
    if comparator.model:
        pull_up = f", output pulled up by {with_unit(comparator.pull_up, 'Ω')}" if comparator.pull_up else ""
        return _describe_model(comparator.model) + pull_up
    delay, offset = with_unit(comparator.delay, "s"), with_unit(comparator.offset, "V")
    return f"delay {delay}, offset within {offset}, 5V logic output"


def _describe_model(model: Subcircuit) -> str:
    low, high = model.supplies
    return f"model {model.subcircuit} from {model.path.name}, on {low:g}V and {high:+g}V"


def bill_of_materials(circuit: Circuit) -> str:
    """A CSV table with a row for each part. Values are plain numbers in SI units."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(COLUMNS)
    for lane in circuit.lanes:
        for block in lane.blocks:
            table.writerows(_rows(circuit, block))
        if sine := lane.reference:
            description = f"sine of {with_unit(sine.frequency, 'Hz', 7)}"
            table.writerow(
                (f"{lane.name}.generator", "generator", *[f"{sine.amplitude:.7g}"] * 2, "V", description)
            )
    return text.getvalue()


def _rows(circuit: Circuit, block: Block) -> Iterator[tuple[str, ...]]:
    build = circuit.build

    def unvalued(name: str, kind: str, description: str) -> tuple[str, ...]:
        return f"{block.name}.{name}", kind, "", "", "", description

    if block.kind == "own_filter":
        yield unvalued("X1", "filter", _describe_model(build.own_filters[int(block.values["number"])]))
    for part in (part for part in circuit.parts if part.name.startswith(f"{block.name}.")):
        if part.unit != "V":
            kind, symbol, series = {
                "ohm": ("resistor", "Ω", f", {build.resistor_series}"),
                "F": ("capacitor", "F", f", {build.capacitor_series}"),
                "s": ("one-shot", "s", ", started by either comparator"),
            }[part.unit]
            description = f"{with_unit(part.nominal, symbol)} ±{100 * build.tolerance:g}%{series}"
            yield part.name, kind, f"{part.value:.7g}", f"{part.nominal:.7g}", part.unit, description
    for name in block.amplifiers:
        compares = block.kind == "detector"
        yield unvalued(
            name,
            *(("comparator", describe_comparator(build)) if compares else ("op-amp", describe_opamp(build))),
        )
    if block.kind == "integrator":
        ohms, charge = with_unit(build.reset.on_resistance, "Ω"), with_unit(build.reset.charge_injection, "C")
        yield unvalued("S1", "analog switch", f"on-resistance {ohms}, charge injection {charge}")
    if block.kind == "detector" and (ohms_up := build.comparator.pull_up):
        yield (
            f"{block.name}.Rpull_up",
            "resistor",
            f"{ohms_up:.7g}",
            f"{ohms_up:.7g}",
            "ohm",
            with_unit(ohms_up, "Ω"),
        )
