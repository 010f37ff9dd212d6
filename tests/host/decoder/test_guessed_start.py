"""A calibration sees no spike at a kernel's very start, and only guesses it."""

from dataclasses import replace

import numpy as np
import pytest

from temloop import Channel, Events, IntegrateAndFire, Machine, Sampled, Signal, decode
from temloop.model.machine import Validity
from tests.host.machines import fire, stamped, stream


def test_a_burst_is_found_whatever_the_calibration_guessed_of_the_kernels_start():
    """The first event's spikes show the second's start. The guess dips by 15 % of the unseen area."""
    lag, seen = np.linspace(0, 6, 6001), 0.2
    true, share = lag**2 * np.exp(-(lag**2)), np.clip(lag / (0.3 * seen), 0, 1)
    wrong = true - 0.15 * seen**3 / 3 * np.gradient(np.sin(np.pi * share) ** 2, lag)
    board, fitted = (Machine([Channel(Sampled(6, each), IntegrateAndFire(0.01))]) for each in (true, wrong))
    firsts = stream(8, (8, 9), seed=1)
    truth = Events((firsts.time[:, None] + [0, 0.7]).ravel(), np.outer(firsts.amplitude, [1, 0.8]).ravel())
    found = decode(
        stamped(fire(board, truth), 1e-6),
        replace(fitted, validity=Validity(first_seen_lag=seen)),
        Signal(burst_size=2, burst_span=0.8),
    )
    assert list(found.status) == ["ok"] * 16 and found.time == pytest.approx(truth.time, abs=1e-5)
