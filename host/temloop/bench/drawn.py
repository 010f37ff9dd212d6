"""A drawn board as a machine that the model engine can play.

The kernel comes from nodal analysis of the blocks' own netlists, with one-pole op-amps; or for a user's
filter, from its response to a step in ngspice. The trigger's values come from its parts.
"""

import math
from dataclasses import replace

import numpy as np

from tem_circuits.circuit import Circuit
from tem_circuits.linear import System, analyse
from temloop.model.errors import InputError
from temloop.model.kernels import SPLINE_DEGREE, Fitted, Kernel, Unfiltered
from temloop.model.machine import Channel, Machine
from temloop.model.records import Floats

KNOTS_PER_T = 12
MOST_KNOTS = 6000
SAMPLES_A_KNOT = 4
# Towards the start, where fast poles act, the knots' spacing is halved this often, a few knots at a time.
HALVINGS, KNOTS_A_HALVING = 6, 3
# The kernel ends this many of the slowest time constants after the delays.
TAIL_TIME_CONSTANTS = 16.0
# As shares of a user's filter's response: where its kernel ends, and what is far from rest or from linear.
SETTLED, UNSETTLED, NONLINEAR = 1e-6, 1e-3, 0.03


def drawn_machine(machine: Machine, circuit: Circuit) -> Machine:
    """What `circuit`, which was designed for `machine`, does with its parts' real values."""
    channels = []
    for channel, lane in zip(machine.channels, circuit.lanes, strict=True):
        system, kernel = analyse(circuit, lane), channel.kernel
        if isinstance(kernel, Unfiltered) and not lane.own_filter:
            # Its amplifiers are far faster than its signal, so only their gain is kept, in the trigger.
            lane = replace(lane, gain=circuit.input_scale * system.input_gain(0.0).real)
        else:
            kernel = _kernel(system, kernel, circuit.input_scale / lane.gain)
        built = lane.design.as_built(circuit, lane, system.rest(circuit.surroundings.input_offset))
        channels.append(Channel(kernel, replace(channel.trigger, **built)))  # type: ignore[type-var]
    return replace(machine, channels=tuple(channels))


def _kernel(system: System, nominal: Kernel, scale: float) -> Fitted:
    """The impulse response; for a kernel with `derivative`, the step response less its final value."""
    from scipy.interpolate import make_lsq_spline

    time_scale = nominal.time_scale
    count = min(math.ceil(KNOTS_PER_T * _length(system, nominal) / time_scale), MOST_KNOTS)
    halved = np.repeat(0.5 ** np.arange(HALVINGS, 0, -1), KNOTS_A_HALVING)
    widths = np.append(halved, np.ones(count)) * time_scale / KNOTS_PER_T
    steps = np.repeat(widths / SAMPLES_A_KNOT, SAMPLES_A_KNOT)
    values = scale * (_measured if system.ahead else _analysed)(system, steps, nominal.derivative)
    time = np.cumsum(steps)
    knots = np.append(0, time[SAMPLES_A_KNOT - 1 :: SAMPLES_A_KNOT])
    coefficients = make_lsq_spline(time, values, np.pad(knots, SPLINE_DEGREE, "edge"), SPLINE_DEGREE).c
    # A kernel that jumps has no derivative, so leave no jump that the design doesn't have.
    coefficients[-1] = 0
    if 0 not in nominal.shape().jumps():
        coefficients[0] = 0
    return Fitted(tuple(knots), tuple(coefficients), 0.0, time_scale, derivative=nominal.derivative)


def _length(system: System, nominal: Kernel) -> float:
    if system.ahead:
        left = np.abs(system.ahead.step - system.ahead.step[-1])
        return float(system.ahead.lags[left > SETTLED * left.max()][-1])
    slowest = -np.linalg.eigvals(system.a).real.max()
    if slowest <= 0:
        raise InputError("the drawn filter is unstable")
    return float(getattr(nominal, "order", 0) * nominal.time_scale + TAIL_TIME_CONSTANTS / slowest)


def _analysed(system: System, steps: Floats, derivative: bool) -> Floats:
    from scipy.linalg import expm

    advance = {step: expm(system.a * step) for step in set(steps)}
    state = np.linalg.solve(system.a, system.b[:, 0]) if derivative else system.b[:, 0]
    values, seen = np.empty(len(steps)), system.c
    for sample, step in enumerate(steps):
        state = advance[step] @ state
        values[sample] = seen @ state
    return values


def _measured(system: System, steps: Floats, derivative: bool) -> Floats:
    """The amplifiers behind the user's filter are taken as far faster than it."""
    assert system.ahead
    lags, step, *_ = system.ahead
    shape = step - step[-1] if derivative else np.gradient(step, lags, edge_order=2)
    # The step rose in one lag, so it came half a lag late.
    return np.asarray(
        system.gains(np.zeros(1))[0, 0].real * np.interp(np.cumsum(steps) + lags[1] / 2, lags[1:], shape[1:])
    )


def cannot_forecast(circuit: Circuit) -> list[str]:
    """A sentence for each part of this board that only ngspice plays truly."""
    chips, found = circuit.build.chips, []
    for chip in (chips.opamp, chips.comparator):
        if chip.model:
            found.append(f"{chip.model.subcircuit}, and plays a built-in {chip.title} in its place")
    for model, lane in zip(circuit.build.own_filters, circuit.lanes, strict=False):
        assert lane.own_filter
        lags, step, _, misfit = lane.own_filter
        if np.ptp(step[-len(step) // 10 :]) > UNSETTLED * np.ptp(step):
            found.append(f"{model.subcircuit}, which hasn't settled {lags[-1]:.3g} s after a step")
        elif misfit > NONLINEAR:
            found.append(
                f"{model.subcircuit}, whose response to the largest stimulus is {misfit:.0%} from linear"
            )
    return [f"the model engine can't forecast {each}: use the engine spice" for each in dict.fromkeys(found)]
