"""Boards and stimuli that the circuit tests share."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tem_circuits.design import Channel, design_circuit
from tem_circuits.picking import Wish, pick_chips
from tem_circuits.spec import Filter, usual_build
from tem_circuits.triggers import Compare, Integrate

T = 1e-3
MODELS = Path(__file__).parent / "models"
RC_ESPLINE = Filter(T, decay_rates=(500.0, 1000.0))
# It has the same area, and ngspice plays it faster. So tests of the trigger alone take this one.
PLAIN_RC = Filter(T, decay_rates=(1000.0, 2000.0), cancelled=False)
# About 40 spikes for the largest pulse.
TRIGGER = Integrate(2.6e-13, 2.6e-13)


def pulses(centres, peaks, end):
    """Triangles 10 µs wide, with times in units of T."""
    time = np.add.outer(centres, [-0.005, 0, 0.005]).ravel()
    return T * np.concatenate([[0], time, [end]]), np.pad(np.outer(peaks, [0, 1, 0]).ravel(), 1)


LOUDEST = pulses([1], [4.5], 2)


def board(nominal=RC_ESPLINE, trigger=TRIGGER, *, seed=1, loudest=LOUDEST, noise=0.0, solver=None, **changes):
    """`changes` are fields of Build. A dictionary changes the figures of the chip of its name."""
    wishes = {
        key: Wish(figures=changes.pop(key)) for key, new in list(changes.items()) if isinstance(new, dict)
    }
    if isinstance(trigger, Compare):
        wishes["comparator"] = replace(wishes.get("comparator", Wish()), needs={"least_hysteresis": 1e-3})
    build = usual_build(T, pick_chips(T, changes.get("supply", 5.0), wishes).chips)
    build = replace(build, solver=replace(build.solver, **solver or {}), **changes)
    return design_circuit([Channel(nominal, trigger)], build, *loudest, seed=seed, noise=noise)


def amplifier_gain(values, name):
    """A trimmer's 10 kΩ track is 2.5 kΩ at its wiper."""
    r1, r2, r3 = (values.get(f"ch0.{name}.R{number}", np.inf) for number in "123")
    return 1 + r2 / r1 + r2 / (r3 + 2500)
