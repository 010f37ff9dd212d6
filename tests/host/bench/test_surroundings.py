"""The bench's effects on a silent board with one RC pole of 1 ms, against their closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from temloop import Events
from temloop.bench import causes
from temloop.bench.board import build_circuit
from temloop.bench.disturbance import (
    board_behind,
    expected_machine,
    gain_std_a_degree,
    stated_gain_std,
    warming,
)
from temloop.bench.engines import play
from temloop.bench.stimulus import Stimulus, draw_stimulus
from tests.host.machines import quiet, rms

RATE, THRESHOLD = 1000.0, 8e-9


def idle(**surroundings):
    scenario = quiet("plain-rc").with_values({"engine": "model", "surroundings": surroundings})
    return play(scenario, Stimulus(Events([], []), None, duration=0.2, seed=1), None).spikes


def test_a_source_is_trimmed_for_its_offset_and_fires_at_a_steady_rate_for_its_drift():
    spikes = idle(source_offset=-0.3, source_drift=0.01)
    assert set(spikes.polarity) == {1}
    assert np.median(np.diff(spikes.time)) == pytest.approx(THRESHOLD * RATE / 0.01, rel=0.01)


def test_hum_fires_its_rectified_mean():
    gain = 1 / np.hypot(RATE, 2 * np.pi * 60)
    spikes = idle(hum=0.3, mains=60)
    assert len(spikes) == pytest.approx(0.2 * 0.3 * gain * 2 / np.pi / THRESHOLD, rel=0.02)
    assert np.count_nonzero(np.diff(spikes.polarity)) == pytest.approx(24, abs=1)


def warmed(**values):
    return quiet("plain-rc").with_values({"engine": "model", "surroundings.temperature_step": 5} | values)


def test_the_doubt_of_the_gain_is_a_film_capacitors_coefficient():
    """The gain goes as 1/RC of the integrator, and polypropylene's −200 ± 100/3 ppm dwarfs the resistors'."""
    doubt = stated_gain_std(warmed(**{"circuit.dielectric": "PP", "circuit.tolerance": "5%"}))
    # With one pole, the filter's own capacitor moves only the time scale.
    assert doubt == pytest.approx(5 * np.hypot(200e-6, 100e-6 / 3), rel=0.01)


def test_the_doubt_of_the_gain_holds_a_change_of_shape():
    """One of two poles drifts. The changes are fitted here in time, and so over a wider band."""
    rates, share = np.array([RATE, 3 * RATE]), 1e-4
    board = build_circuit(
        warmed(**{"machine.channels": [{"kernel": "rc", "decay_rates": list(rates)}]}), seed=0
    )
    parts = [
        replace(part, drift_mean=share * part.nominal * (part.name == "ch0.pole1.C1"), drift_std=0.0)
        for part in board.parts
    ]
    time = np.linspace(0, 20 / RATE, 20_000)

    def response(slower):
        first, second = rates / slower
        return first * second * (np.exp(-first * time) - np.exp(-second * time)) / (second - first)

    usual, change = response(1), response(np.array([1 + share, 1])) - response(1)
    (gain, _), (shape,), *_ = np.linalg.lstsq(np.column_stack([usual, response(1 + share) - usual]), change)
    expected = np.sqrt(gain**2 + shape / (usual @ usual))
    assert gain_std_a_degree(replace(board, parts=tuple(parts))) == pytest.approx(expected, rel=0.15)


def test_the_doubt_of_the_gain_is_the_rms_over_boards_and_knows_no_single_one():
    boards = [build_circuit(warmed(), seed=seed) for seed in range(200)]
    changes = np.array([5 * warming(board, board.lanes[0]).gain for board in boards])
    assert stated_gain_std(warmed()) == pytest.approx(rms(changes), rel=3 / np.sqrt(2 * len(boards)))
    assert stated_gain_std(warmed(seed=1)) == stated_gain_std(warmed(seed=2))


@pytest.mark.parametrize(("step", "ramp"), [(0, 0), (-5, 0), (0, 6), (4, -8)])
def test_the_doubt_of_the_gain_goes_as_the_rms_change_of_temperature(step, ramp):
    scenario = warmed(surroundings={"temperature_step": step, "temperature_ramp": ramp})
    expected = stated_gain_std(warmed()) / 5 * rms(np.linspace(step, step + ramp, 10_001))
    assert expected_machine(scenario).validity.gain_std == pytest.approx(expected, rel=1e-3)


def test_a_warm_machine_with_no_circuit_can_still_be_decoded():
    channel = {"kernel": "samples", "support": "2ms", "samples": [0, 1e-3, 0]}
    assert expected_machine(warmed(**{"machine.channels": [channel]})).validity.gain_std == 0


def test_poisson_intervals_are_exponential():
    scenario = quiet("plain-rc").with_values({"stimulus.arrivals": "poisson", "stimulus.count": 4000})
    intervals = np.diff(draw_stimulus(scenario, seed=0).events.time)
    assert (intervals.mean(), intervals.std()) == pytest.approx((4.25e-3, 4.25e-3), rel=0.06)


def test_an_event_that_noise_invents_is_in_no_cause_of_the_budget(monkeypatch):
    random, decode_events = np.random.default_rng(0), causes.decode_events

    def with_a_faint_one(*given):
        found = decode_events(*given)
        faint = replace(found[:1], time=np.array([0.02]), amplitude=random.uniform(1e-4, 2e-4, 1))
        return type(found).join([found, faint])

    monkeypatch.setattr(causes, "decode_events", with_a_faint_one)
    scenario, played = warmed(), Events([0.004, 0.009, 0.014], [3.0, -2.0, 4.0])
    found, gain_change = causes.surroundings_causes(scenario, board_behind(scenario), played)
    assert found["temperature"].errors.amplitude < 1e-3 and abs(gain_change) < 4 * stated_gain_std(scenario)
