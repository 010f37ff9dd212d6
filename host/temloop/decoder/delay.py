"""The doubt of the delay that comes with a doubt of the gain.

What moves the gain by a share g moves each time constant about as far, and each in its own way. Say the
response has the mean lag μ and the spread σ. The decoder's one scale follows σ, so events seem late by

    δμ − μ·δσ/σ,

which no spike can show. It is 0 for a single pole, where μ = σ, and grows with the delay μ − σ.
"""

import math

import numpy as np

from temloop.equations.responses import Responses
from temloop.model.machine import Machine
from temloop.model.signal import Signal, response

# The rms of that over g·(μ − σ), for RC E-splines with parts from the datasheets. RC poles give 0.02 to 0.3.
SHARE = 0.2
LAGS = 4096


def delay_std(machine: Machine, signal: Signal, responses: Responses) -> float:
    """In seconds, for the worst channel."""
    if not machine.validity.gain_std:
        return 0.0
    delays = [0.0]
    for shape in (response(channel.kernel, signal) for channel in machine.channels):
        lags = np.linspace(shape.start, shape.end, LAGS)
        mean = np.average(lags, weights=(sizes := np.abs(shape(lags))))
        variance = np.average((lags - mean) ** 2, weights=sizes) - responses.pulse_variance
        delays.append(float(mean) - responses.pulse_mean - math.sqrt(max(variance, 0.0)))
    return SHARE * machine.validity.gain_std * max(delays)
