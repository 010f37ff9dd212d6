"""Write a circuit as one self-contained ngspice deck."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tem_circuits.circuit import Circuit, Lane
from tem_circuits.errors import DesignError
from tem_circuits.ngspice import Floats
from tem_circuits.parts import Block, block_text, engineering, random_stream
from tem_circuits.spec import Build
from tem_circuits.vendor import Subcircuit

LOGIC_HIGH = 5.0
# In units of T: the delay of the logic after a vendor's comparator.
LOGIC_LAG = 1e-4
CORNERS_A_LINE = 4
# This, across the parts' impedance and over T, sets the solver's floors of current and charge.
NEGLIGIBLE_VOLTS = 0.01
# A sum of this many sinusoids is close to Gaussian, and needs no table however long the run.
NOISE_TONES = 16
# The band of those tones: in cycles a reset, or as multiples of the reference's frequency.
HELD_NOISE_BAND = (0.05, 0.25)
CROSSING_NOISE_BAND = (1.0, 5.0)
# The hold settles in this share of a reset.
HOLD_SHARE = 1 / 30


def write_deck(circuit: Circuit, time: Floats, volts: Floats, *, seed: int) -> str:
    """The deck for plain ngspice, with the input as a PWL source."""
    corners = [
        f"{instant!r} {level:.12g}" for instant, level in zip(time.tolist(), volts.tolist(), strict=True)
    ]
    rows = (
        "+ " + "  ".join(corners[first : first + CORNERS_A_LINE])
        for first in range(0, len(corners), CORNERS_A_LINE)
    )
    saved = " ".join(f"v({node})" for node in ("in", *traced_nodes(circuit).values(), *logic_nodes(circuit)))
    measures = (f".meas tran {lane.name}_peak max v({lane.output})" for lane in circuit.lanes)
    ending = ["Vin in 0 PWL(", *rows, "+ )", f".save {saved}", *measures]
    return _assemble(circuit, float(time[-1]), seed, ending)


def write_worker_deck(circuit: Circuit, duration: float, *, seed: int) -> str:
    """The same deck for the worker, which supplies the input and takes each step as it comes."""
    return _assemble(circuit, duration, seed, ["Vin in 0 external", ".save none"])


def logic_nodes(circuit: Circuit) -> dict[str, tuple[int, int]]:
    """Each comparator's output, with the polarities of its rising and falling edges. 0 is no spike."""
    meanings = {"up": (1, 0), "down": (-1, 0), "above": (1, -1)}
    comparators = (block for block in circuit.blocks if block.kind == "detector")
    return {block.nodes[-1]: meanings[block.name.partition(".")[2]] for block in comparators}


def traced_nodes(circuit: Circuit) -> dict[str, str]:
    """The nodes worth plotting, by name."""
    nodes: dict[str, str] = {}
    for lane in circuit.lanes:
        second = "reference" if lane.reference else "integrator"
        nodes |= {f"{lane.name}.filter": lane.output, f"{lane.name}.{second}": f"{lane.name}_{second}"}
    return nodes


def models(build: Build) -> list[Subcircuit]:
    return [model for model in (build.opamp.model, build.comparator.model, *build.own_filters) if model]


def needs_pspice(build: Build) -> bool:
    return any(model.pspice for model in models(build))


def _assemble(circuit: Circuit, duration: float, seed: int, ending: list[str]) -> str:
    build, solver = circuit.build, circuit.build.solver
    flags = "-D ngbehavior=psa " if needs_pspice(build) else ""
    drawn = {part.name: part.value for part in circuit.parts}
    body = [
        "",
        "* Supplies of the trip levels",
        f"Vpos vpos 0 {build.supply:g}",
        f"Vneg vneg 0 {-build.supply:g}",
    ]
    for lane in circuit.lanes:
        body += [
            "",
            f"* Channel {lane.name}: {lane.gain:.6g} V at {lane.output} for each unit of the nominal filter",
        ]
        body += [_instance(_with_noise(block, lane), drawn) for block in lane.blocks]
        body += _sources(lane, random_stream(seed, f"{lane.name}.noise"))
    current = NEGLIGIBLE_VOLTS / build.impedance
    floors = f"abstol={solver.reltol * current:.3g} chgtol={current * build.time_scale:.3g}"
    lines = [
        f"* temloop: a time encoding machine with T = {engineering(build.time_scale)}s",
        f"* Run: ngspice -b {flags}deck.cir     Add `-r out.raw` to keep the waveforms.",
        f"* Spikes are the edges of {', '.join(logic_nodes(circuit))} at {LOGIC_HIGH / 2:g} V.",
        f"* The input is {circuit.input_scale:g} V for each unit of the stimulus.",
        "",
        *_definitions(build, "\n".join(body)),
        *body,
        "",
        f".options method=trap reltol={solver.reltol:g} {floors} noinit",
        f".tran {solver.max_step:.6g} {duration!r} 0 {solver.max_step:.6g}",
        *ending,
        ".end",
    ]
    return "\n".join(lines) + "\n"


def _with_noise(block: Block, lane: Lane) -> Block:
    """Make a comparator watch the noisy copy of its signal, if there is one."""
    if block.kind != "detector" or not lane.noise:
        return block
    watched = lane.output if lane.reference else f"{lane.name}_integrator"
    return replace(
        block, nodes=tuple(f"{lane.name}_noisy" if node == watched else node for node in block.nodes)
    )


def _instance(block: Block, drawn: dict[str, float]) -> str:
    head = f"X{block.instance[1:]} {' '.join(block.nodes)} tem_{block.kind}"
    if block.kind == "own_filter":
        return f"{head}{block.values['number']}"
    values = (
        f"{part.lower()}={engineering(drawn[f'{block.name}.{part}'])}"
        for part in (*block.values, *block.amplifiers)
    )
    return f"{head} params: {' '.join(values)}"


def _sources(lane: Lane, generator: np.random.Generator) -> Iterator[str]:
    name = lane.name
    if sine := lane.reference:
        shape = f"0 {sine.amplitude:.9g} {sine.frequency!r} 0 0 {math.degrees(sine.phase):.9g}"
        yield f"V{name}_generator {name}_generator 0 SIN({shape})"
        if lane.noise:
            tones = _tones(lane, generator, sine.frequency, CROSSING_NOISE_BAND)
            yield f"B{name}_noise {name}_noisy {lane.output} V = {tones}"
    for width in (block.values["width"] for block in lane.blocks if block.kind == "one_shot"):
        if lane.noise:
            yield "* Comparator noise: a new error of the trip level at each reset."
            yield f"B{name}_noise {name}_noise 0 V = {_tones(lane, generator, 1 / width, HELD_NOISE_BAND)}"
            settle = engineering(HOLD_SHARE * width, 3)
            yield f"X{name}_hold {name}_noise {name}_reset {name}_held tem_hold params: settle={settle}"
            yield f"E{name}_noisy {name}_noisy {name}_integrator {name}_held 0 1"


def _tones(lane: Lane, generator: np.random.Generator, unit: float, band: tuple[float, float]) -> str:
    # One tone in each slice of the band, so that no two are close enough to beat slowly.
    slices = (np.arange(NOISE_TONES) + generator.uniform(0.2, 0.8, NOISE_TONES)) / NOISE_TONES
    rates = 2 * np.pi * unit * (band[0] + slices * (band[1] - band[0]))
    phases = generator.uniform(0, 2 * np.pi, NOISE_TONES)
    tones = "\n+ + ".join(
        f"sin({rate:.9g} * time + {phase:.6f})" for rate, phase in zip(rates, phases, strict=True)
    )
    return f"{lane.noise * math.sqrt(2 / NOISE_TONES):.6g} * ({tones})"


def _definitions(build: Build, body: str) -> list[str]:
    """The models' files, and every subcircuit that `body` uses, directly or not."""
    # A user's filter may use the op-amp too.
    texts = {"opamp": _definition(build, "opamp")}
    waiting = [body]
    while waiting:
        for kind in re.findall(r"^X.* tem_(\w+)", waiting.pop(), re.MULTILINE):
            if kind not in texts:
                texts[kind] = _definition(build, kind)
                waiting.append(texts[kind])
    return [*_model_texts(build), *texts.values()]


def _model_texts(build: Build) -> list[str]:
    files = {model.text: model.path for model in models(build)}
    defined: dict[str, str] = {}
    for text, path in files.items():
        for definition, name in re.findall(r"(?ims)^(\.subckt\s+(\S+).*?^\.ends)", text):
            if name.lower().startswith("tem_") or defined.setdefault(name.lower(), definition) != definition:
                raise DesignError(
                    f"{path}: the subcircuit name {name} is already taken in this deck: rename it"
                )
    return [f"* From {path.name!a}\n{text}" for text, path in files.items()]


def _definition(build: Build, kind: str) -> str:
    opamp, comparator, reset = build.opamp, build.comparator, build.reset
    if kind.startswith("own_filter"):
        return _wrap(kind, "in out", build.own_filters[int(kind.removeprefix("own_filter"))], {}, [])
    offset = "Voffset shifted plus {vos}"
    inputs = {"in+": "shifted", "in-": "minus"}
    if kind == "opamp" and opamp.model:
        return _wrap(kind, "plus minus out params: vos=0", opamp.model, inputs, [offset])
    if kind == "comparator" and comparator.model:
        low, high = comparator.model.supplies
        middle = (high + (0 if "gnd" in comparator.model.pins else low)) / 2
        lag = engineering(LOGIC_LAG * build.time_scale, 3)
        level = f"Xlevel plus minus raw out tem_logic_level params: middle={middle:g} lag={lag}"
        pull_up = [f"Rpull_up raw high {engineering(comparator.pull_up)}"] if comparator.pull_up else []
        pins = "plus minus out params: vos=0"
        return _wrap(kind, pins, comparator.model, inputs | {"out": "raw"}, [offset, *pull_up, level])
    defaults = {
        "opamp": {
            "gbw": opamp.gain_bandwidth,
            "slew": opamp.slew_rate,
            "gain": opamp.gain,
            "rail": build.rails[1],
            "rout": opamp.output_resistance,
            "cpole": 1e-3 * build.time_scale / build.impedance,
        },
        "comparator": {"delay": comparator.delay},
        "switch": {"ron": reset.on_resistance, "charge": reset.charge_injection},
    }
    text = block_text(kind)
    for name, value in defaults.get(kind, {}).items():
        text = re.sub(rf"(?m)^(\.subckt .* {name}=)\S+", rf"\g<1>{engineering(value, 4)}", text)
    return text


def _wrap(kind: str, pins: str, model: Subcircuit, nodes: dict[str, str], extras: list[str]) -> str:
    """A subcircuit with our pins round one with the model's, and the model's own supplies."""
    nodes = {"in": "in", "out": "out", "gnd": "0", "v+": "high", "v-": "low"} | nodes
    wired = [nodes.get(role, f"open{index}") for index, role in enumerate(model.pins)]
    lines = [
        f".subckt tem_{kind} {pins}",
        f"Vlow low 0 {model.supplies[0]:g}",
        f"Vhigh high 0 {model.supplies[1]:g}",
        f"Xmodel {' '.join(wired)} {model.subcircuit}",
        *(f"R{node} {node} 0 1T" for node in wired if node.startswith("open")),
        *extras,
        ".ends\n",
    ]
    return "\n".join(lines)
