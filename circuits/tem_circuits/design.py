"""Design a board that fires like the nominal machine, then draw its parts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tem_circuits import passives
from tem_circuits.chips import Comparator, OneShot, OpAmp, Reference, Trimmer
from tem_circuits.circuit import Circuit, Lane
from tem_circuits.errors import DesignError
from tem_circuits.filters import Chain, lay_out_filter
from tem_circuits.levels import Probe
from tem_circuits.ngspice import Floats
from tem_circuits.own_filter import add_own_filter
from tem_circuits.parts import Part, random_stream
from tem_circuits.simulation import check_stimulus
from tem_circuits.spec import Build, Filter
from tem_circuits.templates import SUPPLIES, Block
from tem_circuits.triggers.base import LOGIC_RESISTANCE, Drive, Trigger
from tem_circuits.trimming import trimmed

# A generator's sine needs this many solver steps in each period.
STEPS_A_PERIOD = 100
# Each channel's first resistor keeps 10 V from driving over 10 mA into an op-amp whose supply is off.
PROTECTION = 1e3
MOUNTING_HOLES = 4
BULK_CAPACITANCE = 10e-6


@dataclass(frozen=True)
class Channel:
    filter: Filter
    trigger: Trigger


def design_circuit(
    channels: Sequence[Channel], build: Build, time: Floats, value: Floats, *, seed: int, noise: float = 0.0
) -> Circuit:
    """Build a board whose gains suit the largest stimulus (time, value). The seed draws its parts.

    `noise` is the rms error of the trip level, in the unit of the threshold or of the reference.
    """
    check_stimulus(time, value, build.time_scale)
    if build.swing <= 0:
        raise DesignError("the op-amps' headroom leaves them no swing on both sides of ground")
    scale, lanes = build.input_scale, []
    for index, channel in enumerate(channels):
        probe = Probe.of(time, value, channel.filter, build.expected.mains)
        wanted = probe.nominal_response(channel.filter)
        if not np.any(wanted):
            raise DesignError("the stimulus is flat, so there is nothing to set the gains by")
        chain = Chain(f"ch{index}", build, probe, np.full_like(probe.s, scale))
        measured = None
        if build.own_filters:
            output, measured = add_own_filter(chain, channel.trigger, index, time, scale * value)
        else:
            chain.add("protected", "resistor", R1=chain.resistor(min(PROTECTION, build.impedance / 2)))
            lay_out_filter(chain, channel.filter)
            output = probe.response(chain.transfer)
        # Equal areas give equal spike counts. Only a user's filter can invert.
        inverted = bool(build.own_filters) and output @ wanted < 0
        gain = float(np.abs(output).sum() / np.abs(wanted).sum()) * (-1 if inverted else 1)
        drive = Drive(gain, float(np.abs(output).max()), float(np.abs(np.diff(output)).max() / probe.time[1]))
        lane = replace(channel.trigger.lay_out(chain, drive, seed), nulled=chain.nulled, own_filter=measured)
        if lane.nulled not in ("", lane.output):
            lane = replace(
                lane, trigger=(*lane.trigger, Block(f"{lane.name}.probe_trim", "test_point", (lane.nulled,)))
            )
        lanes.append(replace(lane, noise=noise * lane.volts))
        if lane.generator:
            step = min(build.solver.max_step, 1 / (STEPS_A_PERIOD * lane.generator.frequency))
            build = replace(build, solver=replace(build.solver, max_step=step))
    common = _common(lanes)
    drawn = (*(block for lane in lanes for block in lane.blocks), *common)
    parts = (part for block in drawn for part in _draw(block, build, seed, plain=block in common))
    return trimmed(Circuit(build, common, tuple(lanes), tuple(parts)), 0.0)


def _common(lanes: list[Lane]) -> tuple[Block, ...]:
    used = {node for lane in lanes for block in lane.blocks for node in block.nodes}
    needed = (
        Block("reference", "voltage_reference", ("vref",), {"R1": 1.0, "C1": BULK_CAPACITANCE}),
        Block("probe_vref", "test_point", ("vref",)),
        Block("power_on", "power_on", ("power_on",), {"R1": LOGIC_RESISTANCE}),
    )
    return (
        Block("signal", "connector", ("in", "0")),
        Block("input", "input", ("in",), {"R1": 1e6}),
        Block("power", "keyed_connector", ("vpos", "0", "vneg", "vlogic")),
        Block("probe_ground", "test_point", ("0",)),
        *(Block(f"hole{number}", "mounting_hole", ()) for number in range(1, MOUNTING_HOLES + 1)),
        *(Block(f"bulk_{rail}", "decoupling", (rail,), {"C1": BULK_CAPACITANCE}) for rail in SUPPLIES),
        *(block for block in needed if block.nodes[0] in used),
    )


def _draw(block: Block, build: Build, seed: int, *, plain: bool) -> Iterator[Part]:
    """The resistors and capacitors of a `plain` block don't bear on the signal, and keep their values."""
    for element in block.elements:
        name, chip = f"{block.name}.{element.name}", build.chips.by_kind.get(element.kind)
        if isinstance(chip, OpAmp | Comparator | Reference):
            unit, nominal, spread, mean, scatter = "V", 0.0, chip.offset, 0.0, chip.drift
        elif isinstance(chip, Trimmer):
            across = 2 * build.supply
            unit, nominal, spread, mean, scatter = (
                "V",
                0.0,
                chip.adjustability * across,
                0.0,
                chip.drift * across,
            )
        elif isinstance(chip, OneShot):
            unit, nominal, mean = "", chip.factor, 0.0
            spread, scatter = chip.spread * nominal, chip.drift * nominal
        elif element.kind in ("resistor", "capacitor") and not plain:
            nominal = block.values[element.name]
            (_, _, material), tolerance = build.passive(block, element)
            unit = "F" if element.kind == "capacitor" else "ohm"
            spread, mean = tolerance * nominal, material.coefficient * nominal
            scatter = material.scatter * nominal / passives.LIMIT_IN_DEVIATIONS
        else:
            continue
        random = random_stream(seed, name)
        value = float(f"{nominal + spread * random.uniform(-1, 1):.7g}")
        yield Part(name, unit, nominal, value, spread, random.normal(mean, scatter), mean, scatter)
