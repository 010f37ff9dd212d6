"""Design a board that fires like the nominal machine, then draw its parts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tem_circuits.circuit import Circuit, Lane, Sine
from tem_circuits.errors import DesignError
from tem_circuits.filters import Chain, lay_out_filter
from tem_circuits.levels import Probe
from tem_circuits.ngspice import Floats
from tem_circuits.parts import UNITS, Block, Part, random_stream
from tem_circuits.simulation import check_stimulus, record_node
from tem_circuits.spec import Build, Channel, Compare, Integrate

# A stimulus whose peak lies in this range is taken to be in volts.
PLAYABLE_VOLTS = (0.1, 20.0)
TYPICAL_TRIP_LEVEL = 1.0
# In units of T: the range of the reset's width, and the integrator's leak.
RESET_WIDTHS = (1e-3, 3e-3)
TYPICAL_LEAK = 0.01
# The reset takes this share of the shortest interval, and this many time constants of the switch.
RESET_SHARE = 1 / 8
RESET_TIME_CONSTANTS = 25.0
# A crossing trigger needs this many solver steps in each period of its reference.
STEPS_A_PERIOD = 100


def design_circuit(
    channels: Sequence[Channel], build: Build, time: Floats, value: Floats, *, seed: int, noise: float = 0.0
) -> Circuit:
    """Build a board whose gains suit the largest stimulus (time, value). The seed draws its parts.

    `noise` is the rms error of the trip level, in the unit of the threshold or of the reference.
    """
    check_stimulus(time, value, build.time_scale)
    if build.swing <= 0:
        raise DesignError("the op-amps' headroom leaves them no swing on both sides of ground")
    scale = build.input_scale or _input_scale(float(np.abs(value).max()))
    lanes = []
    for index, channel in enumerate(channels):
        probe = Probe.of(time, value, channel.filter)
        wanted = probe.nominal_response(channel.filter)
        if not np.any(wanted):
            raise DesignError("the stimulus is flat, so there is nothing to set the gains by")
        chain = Chain(f"ch{index}", build, probe, np.full_like(probe.s, scale))
        if build.own_filters:
            output = _add_own_filter(chain, index, time, scale * value)
        else:
            lay_out_filter(chain, channel.filter)
            output = probe.response(chain.transfer)
        # Equal areas give equal spike counts. Only a user's filter can invert.
        inverted = bool(build.own_filters) and output @ wanted < 0
        gain = float(np.abs(output).sum() / np.abs(wanted).sum()) * (-1 if inverted else 1)
        if isinstance(channel.trigger, Integrate):
            lanes.append(_add_integrator(chain, channel.trigger, gain, float(np.abs(output).max()), noise))
        else:
            lanes.append(_add_reference(chain, channel.trigger, gain, noise, seed))
            step = min(build.solver.max_step, 1 / (STEPS_A_PERIOD * channel.trigger.frequency))
            build = replace(build, solver=replace(build.solver, max_step=step))
    parts = (part for lane in lanes for block in lane.blocks for part in _draw(block, build, seed))
    return Circuit(build, tuple(lanes), tuple(parts), scale)


def _input_scale(peak: float) -> float:
    if not peak or PLAYABLE_VOLTS[0] <= peak <= PLAYABLE_VOLTS[1]:
        return 1.0
    return 10.0 ** -math.floor(math.log10(peak))


def _add_own_filter(chain: Chain, index: int, time: Floats, volts: Floats) -> Floats:
    """Add the user's filter and an amplifier, and return their response, which ngspice measures."""
    chain.add("filter", "own_filter", number=index)
    alone = Circuit(chain.build, (Lane(chain.prefix, tuple(chain.blocks), chain.node, 1.0),), (), 1.0)
    grid = chain.probe.time
    measured = record_node(alone, np.append(time, grid[-1]), np.append(volts, volts[-1]), chain.node)
    response: Floats = np.interp(grid, *measured) - measured[1][0]
    peak = float(np.abs(response).max())
    if peak < 1e-6 * np.abs(volts).max():
        model = chain.build.own_filters[index]
        raise DesignError(
            f"{model.path}: {model.subcircuit} gives no output for the stimulus: check its pins"
        )
    return response * chain.amplify("gain", chain.build.swing / (peak + abs(measured[1][0])))


def _add_integrator(chain: Chain, trigger: Integrate, gain: float, peak: float, noise: float) -> Lane:
    build, name, output = chain.build, chain.prefix, chain.node
    highest = min(build.swing, 0.9 * build.supply)
    trip_level = build.trip_level or min(TYPICAL_TRIP_LEVEL, highest / 2)
    if trip_level > highest:
        raise DesignError(f"trip_level is {trip_level:g} V, but the supplies allow {highest:.3g} V at most")
    volts = trip_level / max(trigger.upper, trigger.lower)
    time_constant = abs(gain) / volts
    shortest = time_constant * trip_level / peak
    least, most = (build.time_scale * width for width in RESET_WIDTHS)
    width = (
        build.reset.width
        or trigger.dead_time
        or float(f"{min(max(RESET_SHARE * shortest, least), most):.2g}")
    )
    if shortest < RESET_SHARE * width:
        raise DesignError(
            f"the largest stimulus would trip the integrator in {shortest:.3g} s, far less than the reset's "
            f"{width:.3g} s. Raise the threshold, or shorten circuit.reset.width"
        )
    capacitance = chain.capacitor(width / (RESET_TIME_CONSTANTS * build.reset.on_resistance))
    leak = trigger.leak or TYPICAL_LEAK / build.time_scale
    resistors = {
        "R1": chain.resistor(time_constant / capacitance),
        "R2": chain.resistor(1 / (leak * capacitance)),
    }
    integral = chain.add("integrator", "integrator", output, f"{name}_reset", C1=capacitance, **resistors)
    # The integrator inverts, so a rising integral trips at the low level.
    sides = [("up", trigger.upper), ("down", trigger.lower)][:: 1 if gain > 0 else -1]
    for (side, threshold), supply, level in zip(
        sides, ("vneg", "vpos"), ("low_level", "high_level"), strict=True
    ):
        chain.divide(level, supply, volts * threshold / build.supply, 2 * build.impedance)
        chain.add(side, "detector", *[chain.node, integral][:: 1 if supply == "vneg" else -1])
    chain.add("reset", "one_shot", f"{name}_up", f"{name}_down", width=width)
    return Lane(name, tuple(chain.blocks), output, gain, noise * volts)


def _add_reference(chain: Chain, trigger: Compare, gain: float, noise: float, seed: int) -> Lane:
    build, name, output = chain.build, chain.prefix, chain.node
    wanted = abs(gain) * trigger.amplitude
    if wanted > build.swing:
        # The reference is the larger signal, so it takes the swing and the filter gives way.
        gain *= chain.divide("trim", output, build.swing / wanted, 2 * build.impedance)
        output, wanted = chain.node, abs(gain) * trigger.amplitude
    ratio = chain.divide("reference", f"{name}_generator", wanted / build.swing / 2, 2 * build.impedance)
    chain.add("above", "detector", *[output, chain.node][:: 1 if gain > 0 else -1])
    phase = random_stream(seed, "reference").uniform(0, 2 * math.pi)
    return Lane(
        name,
        tuple(chain.blocks),
        output,
        gain,
        noise * abs(gain),
        Sine(wanted / ratio, trigger.frequency, phase),
    )


def _draw(block: Block, build: Build, seed: int) -> Iterator[Part]:
    if block.kind == "own_filter":
        return
    spreads = {part: (value, build.tolerance * value) for part, value in block.values.items()}
    chip = build.comparator if block.kind == "detector" else build.opamp
    for part, (nominal, spread) in (spreads | dict.fromkeys(block.amplifiers, (0.0, chip.offset))).items():
        name = f"{block.name}.{part}"
        value = float(f"{nominal + spread * random_stream(seed, name).uniform(-1, 1):.7g}")
        yield Part(name, UNITS.get(part[0], "s"), nominal, value, spread)
