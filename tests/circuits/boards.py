"""Boards and stimuli that the circuit tests share."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tem_circuits.design import design_circuit
from tem_circuits.spec import Build, Channel, Filter, Integrate

T = 1e-3
MODELS = Path(__file__).parent / "models"
RC_ESPLINE = Filter(T, decay_rates=(500.0, 1000.0))
# About 40 spikes for the largest pulse.
TRIGGER = Integrate(2.6e-13, 2.6e-13)


def pulses(centres, peaks, end):
    """Triangles 10 µs wide, with times in units of T."""
    time = np.add.outer(centres, [-0.005, 0, 0.005]).ravel()
    return T * np.concatenate([[0], time, [end]]), np.pad(np.outer(peaks, [0, 1, 0]).ravel(), 1)


LOUDEST = pulses([1], [4.5], 2)


def board(nominal=RC_ESPLINE, trigger=TRIGGER, *, seed=1, loudest=LOUDEST, noise=0.0, **changes):
    """`changes` are fields of Build. A dictionary changes the fields of one of its parts."""
    build = Build.typical(T)
    parts = {
        key: replace(getattr(build, key), **new) for key, new in changes.items() if isinstance(new, dict)
    }
    build = replace(build, **changes | parts)
    return design_circuit([Channel(nominal, trigger)], build, *loudest, seed=seed, noise=noise)
