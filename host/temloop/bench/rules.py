"""The one check of a board against its rails, its chips, the catalogue, the mcu and the link."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from tem_circuits.export.bill import unsold
from tem_circuits.netlist import netlist_of
from tem_circuits.rails import swings
from temloop.bench.board import MOST_VOLTS, Circuit
from temloop.bench.stimulus import busiest, loudest
from temloop.link.budget import FASTEST_BAUD, baud_needed
from temloop.model.encoder import encode
from temloop.model.noise import Noise
from temloop.scenario import Scenario

# Offsets may take this share of an op-amp's swing. More leaves the signal too little of it.
MOST_OFFSET_SHARE = 0.5
# A logic input reads this share of its supply as high, and takes this many volts above it.
HIGH_SHARE, OVERDRIVE = 0.7, 0.3


def broken_rules(scenario: Scenario, circuit: Circuit) -> Iterator[str]:
    """A sentence for each way in which the board can't be built, or won't work as drawn."""
    return chain(
        circuit.build.shortfalls,
        _input(scenario, circuit),
        _parts(circuit),
        _logic(scenario, circuit),
        _rails(scenario, circuit),
        _rates(scenario),
    )


def lacks_parts(circuit: Circuit) -> bool:
    return bool(unsold(circuit))


def divider_needed(circuit: Circuit) -> str:
    return (
        f"the signal peaks above {MOST_VOLTS:g} V, so the board is drawn for a divider of your own, "
        f"{1 / circuit.input_scale:g} to 1. Never connect the signal without it"
    )


def _input(scenario: Scenario, circuit: Circuit) -> Iterator[str]:
    if circuit.input_scale < 1 and not scenario.circuit.input_scale:
        yield f"{divider_needed(circuit)}. To agree, set circuit.input_scale = {circuit.input_scale:g}"


def _parts(circuit: Circuit) -> list[str]:
    remedy = "Change circuit.tolerance or circuit.impedance"
    return [f"{'; '.join(missing)}. {remedy}"] if (missing := unsold(circuit)) else []


def _rails(scenario: Scenario, circuit: Circuit) -> Iterator[str]:
    """The first op-amp of each channel that fails, since those after it follow."""
    largest, opamp = loudest(scenario), circuit.build.chips.opamp
    labels = {each.role: each.label for section in netlist_of(circuit) for each in section.components}
    rail = min(map(abs, circuit.build.rails))
    for lane in circuit.lanes:
        for part, offset, signal, slope in swings(
            circuit, lane, largest.time, circuit.input_scale * largest.value
        ):
            name = f"{labels[part]} ({part})"
            if offset > MOST_OFFSET_SHARE * rail or offset + signal > rail:
                yield (
                    f"offsets and hum of up to {offset:.2g} V and a signal of {signal:.2g} V leave {name} no "
                    f"room within ±{rail:.2g} V. Use a larger signal, or a T nearer to its length"
                )
                break
            if slope > opamp.slew_rate and not opamp.model:
                yield (
                    f"{name} must slew at {slope / 1e6:.3g} V/µs, and the {opamp.name} does "
                    f"{opamp.slew_rate / 1e6:.3g}. Name a faster one in circuit.opamp.part"
                )
                break


def _logic(scenario: Scenario, circuit: Circuit) -> Iterator[str]:
    build, mcu = circuit.build, scenario.board
    if mcu.profile != "generic" and not HIGH_SHARE * mcu.logic <= build.logic <= mcu.logic + OVERDRIVE:
        yield f"circuit.logic is {build.logic:g} V, and the {mcu.profile}'s pins take {mcu.logic:g} V"
    switched = any(element.kind == "switch" for block in circuit.blocks for element in block.elements)
    if switched and build.logic > build.supply + OVERDRIVE:
        yield (
            f"the logic's {build.logic:g} V is above the switches' supply of {build.supply:g} V. "
            "Lower circuit.logic, or raise circuit.supply"
        )


def _rates(scenario: Scenario) -> Iterator[str]:
    mcu, (stimulus, span) = scenario.board, busiest(scenario)
    spikes = encode(
        replace(scenario.machine, noise=Noise()), scenario.signal, stimulus.input, duration=stimulus.duration
    )
    if len(scenario.machine.channels) > mcu.channels:
        yield f"the {mcu.profile} captures {mcu.channels} channel(s), not {len(scenario.machine.channels)}"
    if len(spikes) < 2:
        return
    rate = np.diff(np.searchsorted(spikes.time, span))[0] / (span[1] - span[0])
    closest = min(
        np.diff(spikes.time[spikes.channel == each]).min(initial=np.inf) for each in set(spikes.channel)
    )
    if closest < (serving := mcu.service_time + mcu.tick) and mcu.overcapture != "fifo":
        yield (
            f"spikes come {closest:.2g} s apart, and the {mcu.profile} needs {serving:.2g} s for each. "
            "Raise the threshold, or choose a faster mcu"
        )
    elif mcu.max_rate and rate > mcu.max_rate:
        yield (
            f"spikes come {rate:,.0f} times a second, and the {mcu.profile} takes {mcu.max_rate:,.0f}. "
            "Raise the threshold, or choose a faster mcu"
        )
    elif max(mcu.baud, baud_needed(rate)) > FASTEST_BAUD:
        yield (
            f"the link needs {max(mcu.baud, baud_needed(rate)):,.0f} baud, and a USB serial adapter gives "
            f"{FASTEST_BAUD:,}. Raise the threshold, or record them with a logic analyser"
        )
    elif baud_needed(rate) > mcu.baud:
        yield (
            f"{rate:,.0f} spikes a second need {baud_needed(rate):,.0f} baud, and board.baud is "
            f"{mcu.baud:,.0f}. Raise it, or the threshold"
        )
