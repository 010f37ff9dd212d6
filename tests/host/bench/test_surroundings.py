"""The bench's effects on a silent board with one RC pole of 1 ms, against their closed forms."""

import numpy as np
import pytest

from temloop import Events, InputError, load_scenario, sweep_scenario
from temloop.bench.engines import play
from temloop.bench.stimulus import Stimulus, draw_stimulus
from tests.host.machines import quiet

RATE, THRESHOLD = 1000.0, 8e-9


def idle(**surroundings):
    scenario = quiet("plain-rc").with_values({"engine": "model", "surroundings": surroundings})
    return play(scenario, Stimulus(Events([], []), None, duration=0.2, seed=1), None).spikes


def test_a_source_offset_fires_at_a_steady_rate():
    spikes = idle(source_offset=0.01)
    assert set(spikes.polarity) == {1}
    assert np.median(np.diff(spikes.time)) == pytest.approx(THRESHOLD * RATE / 0.01, rel=0.01)


def test_hum_fires_its_rectified_mean():
    gain = 1 / np.hypot(RATE, 2 * np.pi * 60)
    spikes = idle(hum=0.3, mains=60)
    assert len(spikes) == pytest.approx(0.2 * 0.3 * gain * 2 / np.pi / THRESHOLD, rel=0.02)
    assert np.count_nonzero(np.diff(spikes.polarity)) == pytest.approx(24, abs=1)


def test_poisson_intervals_are_exponential():
    scenario = quiet("plain-rc").with_values({"stimulus.arrivals": "poisson", "stimulus.count": 4000})
    intervals = np.diff(draw_stimulus(scenario, seed=0).events.time)
    assert (intervals.mean(), intervals.std()) == pytest.approx((4.25e-3, 4.25e-3), rel=0.06)


def test_a_sweep_of_waveforms_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="scores events"):
        sweep_scenario(load_scenario("biased"), tmp_path)
