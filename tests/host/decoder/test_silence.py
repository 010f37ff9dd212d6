"""The finder of varied events, where its readings have a hole."""

import numpy as np

from temloop import Pulse, Signal
from temloop.decoder.varied.block import Block, Guesses
from temloop.decoder.varied.finder import Finder
from temloop.decoder.varied.templates import Templates
from temloop.decoder.varied.trace import Readings


def test_a_large_event_is_in_a_silence_between_two_readings_but_not_at_their_ends():
    signal = Signal("pulses", pulse=Pulse("cos2", 1.0), variation=0.1, usual_amplitude=1.0)
    templates = Templates.of_samples(signal, 0.05)
    grid = np.arange(0, 40, templates.step)
    time = grid[abs(grid - 20) > 0.45]
    pulses = (signal.pulse.outline()(time[:, None] - [-0.3, 10, 20]) * 3).sum(axis=1)
    block = Block(templates, Readings(time, pulses, by_slope=True), grid)
    fit = block.fit(Guesses(np.array([-0.3, 10, 20]), np.zeros(3, int), np.ones(3)))
    assert Finder(signal)._is_in_a_silence(block, fit).tolist() == [False, False, True]
