"""A short capture, and its equations as dense matrices from closed forms, to check compiled code."""

import numpy as np
from scipy import integrate

from temloop import Channel, Events, IntegrateAndFire, Machine, Noise, Rational, Signal, encode
from temloop.equations.reading import Equations
from temloop.equations.responses import tabulate

RATES, LEAK, T = (1e3, 3e3), 40.0, 1e-3
NOISE = Noise(timing=2e-7, comparator=1e-10, offset=2e-7, output=3e-9)
MACHINE = Machine([Channel(Rational(RATES), IntegrateAndFire(2e-8, leak=LEAK, offset=2e-6))], noise=NOISE)
TRUTH = Events([12e-3, 13.1e-3], [1.0, 1.4])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(60)
RESPONSES = tabulate(MACHINE, Signal())


def kernel(lag, scale=1.0):
    """1 / (s + a)(s + b), with its time constants `scale` times longer."""
    (slow, fast), lag = RATES, np.maximum(lag, 0) / scale
    return (np.exp(-slow * lag) - np.exp(-fast * lag)) / (fast - slow) / scale


def gathered(rows, function, since=-np.inf, leak=LEAK):
    """What each row's leaky integrator makes of a function that is 0 before `since`."""
    start = np.clip(since, rows["start"], rows["end"])[:, None]
    half = (rows["end"][:, None] - start) / 2
    time = start + half * (1 + NODES)
    return (function(time) * np.exp(-leak * (rows["end"][:, None] - time)) * half) @ WEIGHTS


def column(rows, time, scale=1.0):
    return gathered(rows, lambda t: kernel(t - time, scale), time, LEAK / scale)


def derivative(rows, time, step=1e-9):
    return (column(rows, time + step) - column(rows, time - step)) / (2 * step)


def by_scale(rows, events, step=1e-6):
    return sum(
        size * (column(rows, time, 1 + step) - column(rows, time, 1 - step)) / (2 * step)
        for time, size in zip(events.time, events.amplitude, strict=True)
    )


def captured(machine=MACHINE, events=TRUTH):
    return Equations(machine, tabulate(machine, Signal())).add(
        encode(machine, Signal(), events, seed=1), last=True
    )


def covariance(rows, events):
    """A timing error moves both ends of a row by the slope there. The other noises are a row's own."""
    trigger = MACHINE.channels[0].trigger

    def output(time):
        return trigger.offset + kernel(time[:, None] - events.time) @ events.amplitude

    moves = np.zeros((len(rows), len(rows) + 1))
    moves[:, 1:] += np.diag(output(rows["end"]) - LEAK * trigger.threshold)
    moves[:, :-1] -= np.diag(output(rows["start"]) * np.exp(-LEAK * (rows["end"] - rows["start"])))
    exposure = gathered(rows, np.ones_like)
    own = NOISE.comparator**2 + NOISE.output**2 * exposure + (NOISE.offset * exposure) ** 2
    return NOISE.timing**2 * moves @ moves.T + np.diag(own)


def input_covariance(rows):
    """Of white input noise: the integral of each two rows' columns over the time of a Dirac."""
    times = np.linspace(rows["start"].min() - 20 * T, rows["end"].max(), 6001)
    lags = np.maximum(np.array([rows["start"], rows["end"]])[:, None] - times[:, None], 0)
    slow, fast = (-np.diff(np.exp(-rate * lags), axis=0)[0] / rate for rate in RATES)
    columns = (slow - fast) / (RATES[1] - RATES[0])
    return integrate.simpson(columns[:, :, None] * columns[:, None], x=times, axis=0)


def as_band(matrix, width):
    padded = np.pad(np.tril(matrix), ((0, 0), (width - 1, 0)))
    return np.array([row[index : index + width] for index, row in enumerate(padded)])


def lower_triangle(band):
    matrix = np.zeros((len(band), len(band) + band.shape[1] - 1))
    for index, row in enumerate(band):
        matrix[index, index : index + len(row)] = row
    return matrix[:, band.shape[1] - 1 :]


def assert_close(found, expected, share=1e-7):
    """To a share of the largest entry."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())
