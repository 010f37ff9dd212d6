"""A drawn board as a machine that the model engine can play, with no ngspice.

The kernel comes from nodal analysis of the blocks' own netlists, with one-pole op-amps. The trigger's
levels, leak, offset and dead time come from its parts. Clipping and slewing are left out.
"""

import math
from dataclasses import replace

import numpy as np

from tem_circuits.circuit import Circuit
from tem_circuits.linear import System, analyse
from temloop.model.errors import InputError
from temloop.model.kernels import SPLINE_DEGREE, Fitted, Kernel
from temloop.model.machine import Channel, Machine

KNOTS_PER_T = 12
MOST_KNOTS = 6000
SAMPLES_A_KNOT = 4
# Towards the start, where fast poles act, the knots' spacing is halved this often, a few knots at a time.
HALVINGS, KNOTS_A_HALVING = 6, 3
# The kernel ends this many of the slowest time constants after the delays.
TAIL_TIME_CONSTANTS = 16.0


def drawn_machine(machine: Machine, circuit: Circuit) -> Machine:
    """What `circuit`, which was designed for `machine`, does with its parts' real values."""
    if circuit.build.own_filters:
        raise InputError("only ngspice can play a filter from a SPICE file")
    channels = []
    for channel, lane in zip(machine.channels, circuit.lanes, strict=True):
        system = analyse(circuit, lane)
        kernel = _kernel(system, channel.kernel, circuit.input_scale / lane.gain)
        built = lane.design.as_built(circuit, lane, system.rest)
        channels.append(Channel(kernel, replace(channel.trigger, **built)))  # type: ignore[type-var]
    return replace(machine, channels=tuple(channels))


def _kernel(system: System, nominal: Kernel, scale: float) -> Fitted:
    """The impulse response; for a kernel with `derivative`, the step response less its final value."""
    from scipy.interpolate import make_lsq_spline
    from scipy.linalg import expm

    time_scale, order = nominal.time_scale, getattr(nominal, "order", 0)
    slowest = -np.linalg.eigvals(system.a).real.max()
    if slowest <= 0:
        raise InputError("the drawn filter is unstable")
    count = min(math.ceil(KNOTS_PER_T * (order + TAIL_TIME_CONSTANTS / (slowest * time_scale))), MOST_KNOTS)
    halved = np.repeat(0.5 ** np.arange(HALVINGS, 0, -1), KNOTS_A_HALVING)
    widths = np.append(halved, np.ones(count)) * time_scale / KNOTS_PER_T
    steps = np.repeat(widths / SAMPLES_A_KNOT, SAMPLES_A_KNOT)
    advance = {step: expm(system.a * step) for step in set(steps)}
    state = np.linalg.solve(system.a, system.b[:, 0]) if nominal.derivative else system.b[:, 0]
    values = np.empty(len(steps))
    for sample, step in enumerate(steps):
        state = advance[step] @ state
        values[sample] = scale * (system.c @ state)
    time = np.cumsum(steps)
    knots = np.append(0, time[SAMPLES_A_KNOT - 1 :: SAMPLES_A_KNOT])
    coefficients = make_lsq_spline(time, values, np.pad(knots, SPLINE_DEGREE, "edge"), SPLINE_DEGREE).c
    # A kernel that jumps has no derivative, so leave no jump that the design doesn't have.
    coefficients[-1] = 0
    if 0 not in nominal.shape().jumps():
        coefficients[0] = 0
    return Fitted(tuple(knots), tuple(coefficients), 0.0, time_scale, derivative=nominal.derivative)
