"""Write a circuit as one self-contained ngspice deck, with the references that its schematic has."""

from collections.abc import Iterator, Mapping
from itertools import groupby

from tem_circuits import sources
from tem_circuits.circuit import Circuit, Lane
from tem_circuits.definitions import definitions
from tem_circuits.linear import absorption
from tem_circuits.netlist import Component, netlist_of
from tem_circuits.ngspice import Floats
from tem_circuits.noise import drawn_noise, noise_times
from tem_circuits.parts import engineering
from tem_circuits.spec import Build
from tem_circuits.templates import SUPPLIES, pins_of

# This, across the parts' impedance and over T, sets the solver's floors of current and charge.
NEGLIGIBLE_VOLTS = 0.01
# In units of T. ngspice's own 10 µs would leave a slow filter far from rest, firing spikes.
SETTLING = 20


def write_deck(circuit: Circuit, time: Floats, volts: Floats, *, seed: int) -> str:
    """The whole board for plain ngspice, with the input and the parts' noise as PWL sources."""
    duration = float(time[-1])
    waves = {name: sources.pwl(*wave) for name, wave in part_noise(circuit, duration, seed).items()}
    pins = (f"{lane.name}_{pin}" for lane in circuit.lanes for pin in ("spike", "polarity"))
    saved = " ".join(f"v({node})" for node in ("in", *traced_nodes(circuit).values(), *pins))
    measures = (f".meas tran {lane.name}_peak max v({lane.output})" for lane in circuit.lanes)
    waves["vin"] = sources.pwl(time, volts)
    return _assemble(circuit, duration, seed, waves, [f".save {saved}", *measures], whole=True)


def write_worker_deck(circuit: Circuit, duration: float, *, seed: int) -> str:
    """The same for the worker, which supplies those waves and takes each step as it comes."""
    waves = dict.fromkeys(["vin", *map(_noise_source, circuit.lanes * circuit.build.noisy)], "external")
    return _assemble(circuit, duration, seed, waves, [".save none"], whole=False)


def part_noise(circuit: Circuit, duration: float, seed: int) -> dict[str, tuple[Floats, Floats]]:
    """The times and volts of each lane's noise, by the name of its source."""
    if not circuit.build.noisy:
        return {}
    time = noise_times(circuit, max(duration, circuit.span))
    return {_noise_source(lane): (time, drawn_noise(circuit, lane, time, seed)) for lane in circuit.lanes}


def traced_nodes(circuit: Circuit) -> dict[str, str]:
    """The nodes worth plotting, by name."""
    nodes: dict[str, str] = {}
    for lane in circuit.lanes:
        nodes |= {
            f"{lane.name}.filter": lane.output,
            f"{lane.name}.{lane.inner}": f"{lane.name}_{lane.inner}",
        }
    return nodes


def needs_pspice(build: Build) -> bool:
    return any(model.pspice for model in build.models)


def _noise_source(lane: Lane) -> str:
    return f"v{lane.name}_parts"


def _assemble(
    circuit: Circuit, duration: float, seed: int, waves: Mapping[str, str], ending: list[str], *, whole: bool
) -> str:
    """Unless it is to be `whole`, spare units and decoupling are left out. Ideal supplies don't feel them."""
    build, solver, body, kinds = circuit.build, circuit.build.solver, [], []
    for section, lane in zip(netlist_of(circuit), (None, *circuit.lanes), strict=True):
        components = section.everything if whole else section.components
        if lane:
            body += [
                "",
                f"* Channel {lane.name}: {lane.gain:.6g} V at {lane.output} for each unit of the "
                "nominal filter",
            ]
        for block, members in groupby(components, lambda component: component.block):
            detours = _detours(circuit, lane, block.kind) if lane and block in lane.trigger else {}
            body += [f"* {block.name}"] * (block.kind not in ("decoupling", "spare"))
            for component in members:
                body += _lines(
                    circuit, component, [detours.get(node, node) for node in component.nodes], duration
                )
                kinds += [_subcircuit(component)] * bool(_subcircuit(component))
        if lane:
            if build.noisy:
                body.append(
                    f"{_noise_source(lane)} {lane.name}_with_noise {lane.output} {waves[_noise_source(lane)]}"
                )
            body += sources.of_lane(
                circuit, lane, _detours(circuit, lane, "").get(lane.watched, lane.watched), seed
            )
            body += [f".nodeset v({lane.name}_{node})=0" for node in _low_at_rest(lane)]
    kinds += ["hold"] * any(" tem_hold " in line for line in body)
    current = NEGLIGIBLE_VOLTS / build.impedance
    floors = f"abstol={solver.reltol * current:.3g} chgtol={current * build.time_scale:.3g}"
    spikes = ", ".join(f"{lane.name}_spike" for lane in circuit.lanes)
    rails = {"vpos": build.supply, "vneg": -build.supply, "vlogic": build.logic}
    lines = [
        f"* temloop: a time encoding machine with T = {engineering(build.time_scale)}s",
        f"* Run: ngspice -b {'-D ngbehavior=psa ' * needs_pspice(build)}deck.cir     Add `-r out.raw` "
        "to keep the waveforms.",
        f"* Spikes are the rising edges of {spikes} at {build.logic / 2:g} V, and are +1 while its "
        "_polarity is high.",
        f"* The input is {circuit.input_scale:g} V for each unit of the stimulus.",
        "",
        *definitions(build, kinds),
        *body,
        "",
        f".options {solver.options} reltol={solver.reltol:g} {floors} noinit",
        solver.analysis(duration),
        "* If ngspice can't solve for the operating point, it lets the board settle for this long.",
        ".control",
        f"optran 1 1 1 {solver.max_step:.6g} {SETTLING * build.time_scale:.6g} 0",
        ".endc",
        *sources.bench(rails, circuit.surroundings, solver.soft_start, waves["vin"], seed, build.time_scale),
        *ending,
        ".end",
    ]
    return "\n".join(lines) + "\n"


def _low_at_rest(lane: Lane) -> list[str]:
    """Where the search for the operating point starts. A loop that doesn't reset has no rest."""
    resets = any(block.kind == "reset" for block in lane.trigger)
    return ["polarity"] * bool(lane.trigger) + ["positive_trip", "negative_trip"] * resets


def _detours(circuit: Circuit, lane: Lane, kind: str) -> dict[str, str]:
    """The copies with noise that a trigger's block of this kind sees, in place of some nodes."""
    detours = {lane.output: f"{lane.name}_with_noise"} if circuit.build.noisy else {}
    if kind == "detector" and sources.level_noise(circuit, lane):
        detours[lane.watched] = f"{lane.name}_noisy"
    return detours


def _subcircuit(component: Component) -> str:
    if component.kind == "own_filter":
        return f"own_filter{component.block.values['number']}"
    return component.kind if component.chip else ""


def _lines(circuit: Circuit, component: Component, nodes: list[str], duration: float) -> Iterator[str]:
    label, kind, role = component.label, component.kind, component.role
    part = next((part for part in circuit.parts if part.name == role), None)
    creep = part.drift * circuit.surroundings.temperature_ramp / max(duration, circuit.span) if part else 0.0
    if kind == "resistor":
        value = engineering(circuit.values[role], 9) if part else engineering(component.nominal)
        yield f"{label} {' '.join(nodes)} " + (f"R = '{value} + {creep:.6g} * time'" if creep else value)
        return
    if kind == "capacitor" and part:
        ohms, farads = absorption(circuit, part.nominal)
        yield f"Rsoak_{label} {nodes[0]} {label}_soak {engineering(ohms, 4)}"
        yield f"Csoak_{label} {label}_soak {nodes[1]} {engineering(farads, 4)}"
    if part and creep and kind != "one_shot":
        # A source in series stands for an offset that drifts, or a capacitance.
        inner = f"{label}_warming"
        size = (
            f"V({inner}, {nodes[1]}) / {part.value:.9g}"
            if kind == "capacitor"
            else -1
            if kind in ("reference", "trimmer")
            else 1
        )
        yield f"Bwarming_{label} {inner} {nodes[0]} V = {creep:.6g} * time * {size}"
        nodes = [inner, *nodes[1:]]
    if kind == "capacitor":
        yield (
            f"{label} {' '.join(nodes)} {engineering(circuit.values[role] if part else component.nominal, 9)}"
        )
    elif subcircuit := _subcircuit(component):
        supplies = [pin for pin in pins_of(kind) if pin in SUPPLIES] if component.chip else []
        values = "".join(
            f" {parameter}={engineering(circuit.values[f'{component.block.name}.{name}'], 9)}"
            for parameter, name in component.element.values.items()
        )
        yield f"X{label} {' '.join([*nodes, *supplies])} tem_{subcircuit}{values and ' params:' + values}"
    else:
        yield " ".join(["*", label, *nodes])
