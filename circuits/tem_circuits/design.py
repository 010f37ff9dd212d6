"""Design a board that fires like the nominal machine, then draw its parts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tem_circuits import passives
from tem_circuits.chips import Comparator, OpAmp, Reference
from tem_circuits.circuit import Circuit, Lane
from tem_circuits.errors import DesignError
from tem_circuits.filters import Chain, lay_out_filter
from tem_circuits.levels import Probe
from tem_circuits.ngspice import Floats
from tem_circuits.parts import Part, random_stream
from tem_circuits.simulation import check_stimulus, record_node
from tem_circuits.solving import solved
from tem_circuits.spec import Build, Filter
from tem_circuits.templates import SUPPLIES, Block
from tem_circuits.triggers.base import Drive, Trigger

# A stimulus whose peak lies in this range is taken to be in volts.
PLAYABLE_VOLTS = (0.1, 20.0)
# A generator's sine needs this many solver steps in each period.
STEPS_A_PERIOD = 100
# Each channel's first resistor, as a share of the board's impedance, limits a discharge's current.
PROTECTION = 1 / 220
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
    scale = build.input_scale or input_scale(float(np.abs(value).max()))
    lanes = []
    for index, channel in enumerate(channels):
        probe = Probe.of(time, value, channel.filter)
        wanted = probe.nominal_response(channel.filter)
        if not np.any(wanted):
            raise DesignError("the stimulus is flat, so there is nothing to set the gains by")
        chain = Chain(f"ch{index}", build, probe, np.full_like(probe.s, scale))
        if build.own_filters:
            output = _add_own_filter(chain, channel.trigger, index, time, scale * value)
        else:
            chain.add("protected", "resistor", R1=chain.resistor(PROTECTION * build.impedance))
            lay_out_filter(chain, channel.filter)
            output = probe.response(chain.transfer)
        # Equal areas give equal spike counts. Only a user's filter can invert.
        inverted = bool(build.own_filters) and output @ wanted < 0
        gain = float(np.abs(output).sum() / np.abs(wanted).sum()) * (-1 if inverted else 1)
        drive = Drive(gain, float(np.abs(output).max()), float(np.abs(np.diff(output)).max() / probe.time[1]))
        lane = channel.trigger.lay_out(chain, drive, seed)
        lanes.append(replace(lane, noise=noise * lane.volts))
        if lane.generator:
            step = min(build.solver.max_step, 1 / (STEPS_A_PERIOD * lane.generator.frequency))
            build = replace(build, solver=replace(build.solver, max_step=step))
    common = _common(lanes)
    drawn = (*(block for lane in lanes for block in lane.blocks), *common)
    parts = (part for block in drawn for part in _draw(block, build, seed, plain=block in common))
    return Circuit(build, common, tuple(lanes), tuple(parts), scale)


def input_scale(peak: float) -> float:
    """Volts for each unit of a stimulus."""
    if not peak or PLAYABLE_VOLTS[0] <= peak <= PLAYABLE_VOLTS[1]:
        return 1.0
    return 10.0 ** -math.floor(math.log10(peak))


def _common(lanes: list[Lane]) -> tuple[Block, ...]:
    used = {node for lane in lanes for block in lane.blocks for node in block.nodes}
    needed = (
        Block("reference", "voltage_reference", ("vref",), {"R1": 1.0, "C1": BULK_CAPACITANCE}),
        Block("probe_vref", "test_point", ("vref",)),
        Block("power_on", "power_on", ("power_on",)),
    )
    return (
        Block("signal", "connector", ("in", "0")),
        Block("input", "input", ("in",), {"R1": 1e6}),
        Block("power", "connector", ("vpos", "0", "vneg", "vlogic")),
        *(Block(f"bulk_{rail}", "decoupling", (rail,), {"C1": BULK_CAPACITANCE}) for rail in SUPPLIES),
        *(block for block in needed if block.nodes[0] in used),
    )


def _add_own_filter(chain: Chain, trigger: Trigger, index: int, time: Floats, volts: Floats) -> Floats:
    """Add the user's filter and an amplifier, and return their response, which ngspice measures."""
    chain.add("filter", "own_filter", number=index)
    lane = Lane(name=chain.prefix, filter=tuple(chain.blocks), design=trigger, output=chain.node)
    alone, grid = Circuit(replace(chain.build, noisy=False), (), (lane,), (), 1.0), chain.probe.time
    time, volts = np.append(time, grid[-1]), np.append(volts, volts[-1])
    measured = solved(alone, lambda circuit: record_node(circuit, time, volts, chain.node))[0]
    response: Floats = np.interp(grid, *measured) - measured[1][0]
    peak = float(np.abs(response).max())
    if peak < 1e-6 * np.abs(volts).max():
        model = chain.build.own_filters[index]
        raise DesignError(
            f"{model.path}: {model.subcircuit} gives no output for the stimulus: check its pins"
        )
    return response * chain.amplify("gain", chain.build.swing / (peak + abs(measured[1][0])))


def _draw(block: Block, build: Build, seed: int, *, plain: bool) -> Iterator[Part]:
    """The resistors and capacitors of a `plain` block don't bear on the signal, and keep their values."""
    for element in block.elements:
        name, chip = f"{block.name}.{element.name}", build.chips.by_kind.get(element.kind)
        if isinstance(chip, OpAmp | Comparator | Reference):
            unit, nominal, spread, mean, scatter = "V", 0.0, chip.offset, 0.0, chip.drift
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
