"""The subcircuits that a deck needs: our macromodels with their chips' figures, and users' models."""

import re
from collections.abc import Iterable

from tem_circuits.errors import DesignError
from tem_circuits.parts import engineering
from tem_circuits.spec import Build
from tem_circuits.templates import pins_of, text_of
from tem_circuits.vendor import Subcircuit

# In units of T: how long the power-on reset still holds when a run begins.
POWER_ON_LEFT = 2e-3


def definitions(build: Build, kinds: Iterable[str]) -> list[str]:
    """`kinds` are of macromodels, or `own_filter` and a number."""
    wanted = dict.fromkeys(kinds)
    texts = _model_texts(build)
    if build.own_filters:
        wanted["op_amp"] = None
        texts.append(
            "* The board's op-amp, for a user's filter.\n.subckt tem_opamp plus minus out params: vos=0\n"
            f"Vpos vpos 0 {build.supply:g}\nVneg vneg 0 {-build.supply:g}\n"
            "Xchip plus minus out vpos vneg tem_op_amp params: vos={vos}\n.ends\n"
        )
    return texts + [_definition(build, kind) for kind in wanted]


def _model_texts(build: Build) -> list[str]:
    files = {model.text: model.path for model in build.models}
    defined: dict[str, str] = {}
    for text, path in files.items():
        for definition, name in re.findall(r"(?ims)^(\.subckt\s+(\S+).*?^\.ends)", text):
            if name.lower().startswith("tem_") or defined.setdefault(name.lower(), definition) != definition:
                raise DesignError(
                    f"{path}: the subcircuit name {name} is already taken in this deck: rename it"
                )
    return [f"* From {path.name!a}\n{text}" for text, path in files.items()]


def _definition(build: Build, kind: str) -> str:
    if kind.startswith("own_filter"):
        return _wrap(build, kind, ("in", "out"), build.own_filters[int(kind.removeprefix("own_filter"))], [])
    chip = build.chips.by_kind.get(kind)
    if chip and chip.model:
        extras = ["Voffset shifted plus {vos}"]
        if kind == "comparator":
            # The switch only makes ngspice shorten its steps as the inputs cross.
            extras += [
                "Gsense 0 sense shifted minus 1m",
                "Rsense sense 0 1Meg",
                "Swatch idle 0 sense 0 watch",
            ]
            extras += [
                f"Csense sense 0 {engineering(5e-12 * build.time_scale, 3)}",
                ".model watch sw(ron=1 roff=1)",
            ]
        return _wrap(build, kind, (*pins_of(kind), "params: vos=0"), chip.model, extras)
    of_board = {
        "span": 2 * build.supply,
        "supply": build.supply,
        "logic": build.logic,
        "cpole": 1e-3 * build.time_scale / build.impedance,
        "left": POWER_ON_LEFT * build.time_scale,
    }
    figures = of_board | (chip.parameters() if chip else {})
    if kind == "supervisor":
        figures["hold"] = build.solver.soft_start or figures["left"]  # nothing happens in the rest of it
    text = text_of(kind)
    for name, value in figures.items():
        text = re.sub(rf"(?m)^(\.subckt .* {name}=)\S+", rf"\g<1>{engineering(value, 4)}", text)
    return f"* {chip.name}\n{text}" if chip else text


def _wrap(build: Build, kind: str, pins: tuple[str, ...], model: Subcircuit, extras: list[str]) -> str:
    """A subcircuit with our pins round one with the model's. Supplies that the board lacks are its own."""
    nodes = {
        "in": "in",
        "in+": "shifted",
        "in-": "minus",
        "out": "out",
        "gnd": "0",
        "v+": "vpos",
        "v-": "vneg",
    }
    lines = [f".subckt tem_{kind} {' '.join(pins)}"]
    if "vpos" not in pins or model.supplies != (-build.supply, build.supply):
        nodes |= {"v+": "high", "v-": "low"}
        lines += [f"Vlow low 0 {model.supplies[0]:g}", f"Vhigh high 0 {model.supplies[1]:g}"]
    wired = [nodes.get(role, f"open{index}") for index, role in enumerate(model.pins)]
    lines.append(f"Xmodel {' '.join(wired)} {model.subcircuit}")
    lines += [f"R{node} {node} 0 1T" for node in wired if node.startswith("open")]
    return "\n".join([*lines, *extras, ".ends\n"])
