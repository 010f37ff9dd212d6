"""A scenario round a user's own circuit: what stands in for its machine, and how to write one."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

from temloop.model.kernels import ESpline, Unfiltered
from temloop.model.machine import Channel
from temloop.model.signal import Signal
from temloop.model.triggers import IntegrateAndFire
from temloop.scenario.stimulus import StimulusSettings

SPICE_SUFFIXES = (".cir", ".ckt", ".lib", ".mod", ".net", ".sp", ".spi", ".spice", ".sub", ".subckt")
# First guesses at how long a response lasts: in a pulse's widths, in a generator's edges, and in seconds.
REACH_IN_WIDTHS, REACH_IN_EDGES, USUAL_REACH = 20, 200, 2e-3
ROLES = {
    "in": r"v?in(put)?|sig(nal)?",
    "up": r"up|spikes?|pulse|v?out(put)?|q",
    "down": r"down|dn",
    "v+": r"v\+|vcc|vdd|vp(os)?",
    "v-": r"v-|vee|vss|vn(eg)?",
    "gnd": r"gnd|0",
}
WRAPPER = """\
{path}: is a SPICE file, and temloop needs a scenario.
{first}Save this beside it as {stem}.toml, edit it, and give that:

version = 2

[circuit.encoder]
file = {file}
pins = {pins}  # the role of each of: {nodes}
supplies = {supplies}

[signal]
kind = "pulses"  # or "bandlimited", with a bandwidth in place of the pulse
pulse = {{ shape = "rectangular", width = "50us" }}

[stimulus]
amplitude = [0.5, 1]  # volts

A pin is in, v+, v-, gnd or nc; or an output: up or down if its rises are spikes, level if both edges are."""


@dataclass(frozen=True)
class Probed:
    """What short runs of the circuit have found: the solver's settings, and how long it needs to start."""

    max_step: float
    reltol: float
    soft_start: float
    lead: float
    warnings: tuple[str, ...]


def first_reach(signal: Signal, stimulus: StimulusSettings) -> float:
    if stimulus.spacing:
        return stimulus.spacing[0] / 2
    if signal.pulse:
        return REACH_IN_WIDTHS * signal.pulse.width
    return REACH_IN_EDGES * stimulus.edge if stimulus.edge else USUAL_REACH


def stand_in(signal: Signal, reach: float) -> Channel:
    """It has only a length, to draw stimuli by, and is never played or decoded with."""
    if signal.bandwidth:
        return Channel(Unfiltered(1 / signal.bandwidth), IntegrateAndFire(1.0))
    return Channel(ESpline.b_spline(reach, 1, derivative=signal.kind == "steps"), IntegrateAndFire(1.0))


def is_spice(path: Path, text: str) -> bool:
    return path.suffix.lower() in SPICE_SUFFIXES or (path.suffix.lower() != ".toml" and bool(_headers(text)))


def how_to_wrap(path: Path, text: str) -> str:
    headers = _headers(text)
    called = {word.lower() for line in re.findall(r"(?im)^\s*x.*", text) for word in line.split()}
    outermost = [each for each in headers if each[0].lower() not in called] or headers
    nodes = outermost[-1][1:] if outermost else ["in", "out", "vdd", "gnd"]
    first = "Put the circuit between `.subckt mine in out vdd gnd` and `.ends`, without its sources. " * (
        not headers
    )
    pins = [
        next((role for role, names in ROLES.items() if re.fullmatch(names, node.lower())), "nc")
        for node in nodes
    ]
    file = json.dumps(path.name, ensure_ascii=False)
    if len(outermost) > 1:
        file += f"\nsubcircuit = {json.dumps(outermost[-1][0])}"
    supplies = [0, 5] if "v-" not in pins else [-5, 5 * ("v+" in pins)]
    return WRAPPER.format(
        path=path,
        first=first,
        stem=path.stem,
        file=file,
        supplies=supplies,
        pins=json.dumps(pins),
        nodes=" ".join(nodes),
    )


def _headers(text: str) -> list[list[str]]:
    """Each subcircuit's name and nodes."""
    lines = re.findall(r"(?im)^[ \t]*\.subckt[ \t]+(\w.*)", text)
    return [re.split(r"(?i);|\s(?:params:|\w+\s*=)", line)[0].split() for line in lines]
