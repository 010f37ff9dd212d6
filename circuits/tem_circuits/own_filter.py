"""Measure a user's filter in ngspice, so that gains can be set by it and the model engine can play it."""

from dataclasses import replace

import numpy as np

from tem_circuits.circuit import Circuit, Lane, Measured
from tem_circuits.errors import DesignError
from tem_circuits.filters import Chain
from tem_circuits.levels import STEPS_A_TIME_SCALE
from tem_circuits.ngspice import Floats
from tem_circuits.simulation import record_node
from tem_circuits.solving import solved
from tem_circuits.triggers.base import Trigger

# In units of T: how long a step's response is followed.
FOLLOWED = 32.0
# The step is this share of the largest stimulus, or less, so that the filter stays linear.
STEP_SHARE = 0.2


def add_own_filter(
    chain: Chain, trigger: Trigger, index: int, time: Floats, volts: Floats
) -> tuple[Floats, Measured]:
    """Add it and an amplifier. Returns their response to the largest stimulus, and what was measured."""
    chain.add("filter", "own_filter", number=index)
    lane = Lane(name=chain.prefix, filter=tuple(chain.blocks), design=trigger, output=chain.node)
    alone, grid = (
        Circuit(replace(chain.build, noisy=False, input_scale=1.0), (), (lane,), ()),
        chain.probe.time,
    )

    def played(time: Floats, volts: Floats, at: Floats) -> Floats:
        found = solved(alone, lambda circuit: record_node(circuit, time, volts, lane.output))[0]
        return np.asarray(np.interp(at, *found))

    loudest = played(np.append(time, grid[-1]), np.append(volts, volts[-1]), grid)
    rest, response = float(loudest[0]), loudest - loudest[0]
    peak, scale = float(np.abs(response).max()), chain.build.time_scale
    if peak < 1e-6 * np.abs(volts).max():
        model = chain.build.own_filters[index]
        raise DesignError(
            f"{model.path}: {model.subcircuit} gives no output for the stimulus: check its pins"
        )
    # A pulse that is narrow against T gives far less than a step of its height would.
    size = STEP_SHARE * min(float(np.abs(volts).max()), float(np.abs(chain.probe.mean_over(scale)).max()))
    lags = np.linspace(0, FOLLOWED * scale, round(FOLLOWED * STEPS_A_TIME_SCALE) + 1)
    step = (played(lags[[0, 1, -1]], np.array([0, size, size]), lags) - rest) / size
    transfer = chain.probe.transfer_of(lags, step)
    linear = chain.probe.response(chain.transfer * transfer)
    measured = Measured(lags, step, rest, float(np.abs(linear - response).max()) / peak)
    chain.transfer, chain.offset = chain.transfer * transfer, abs(rest)
    return response * chain.amplify("gain", chain.build.swing / (peak + chain.pedestal), trim=True), measured
