import numpy as np
import pytest

from temloop.bench.engines import board_for, noisy_waveform, play
from temloop.bench.stimulus import Stimulus, draw_stimulus
from temloop.commands.encode import encode_scenario
from temloop.model.records import Events
from temloop.scenario import load_scenario
from tests.host.machines import quiet


def test_input_noise_for_ngspice_has_the_stated_density():
    scenario = load_scenario("noisy")
    silence = Stimulus(Events([], []), None, duration=2.0, seed=1)
    noise = noisy_waveform(scenario, silence)
    area = np.append(0, np.cumsum(np.diff(noise.time) * (noise.value[1:] + noise.value[:-1]) / 2))
    over_1_ms = np.diff(np.interp(np.arange(2000) * 1e-3, noise.time, area))
    assert over_1_ms.std() == pytest.approx(scenario.machine.noise.input * np.sqrt(1e-3), rel=0.06)


def test_noise_reaches_the_circuit_and_follows_the_seed():
    calm = quiet("rc-espline").with_values({"stimulus.count": 1})
    circuit, stimulus = board_for(calm, "spice", seed=0), draw_stimulus(calm, seed=0)
    noisy, jittery = calm.with_values({"noise.input": "2u"}), calm.with_values({"noise.timing": "1u"})
    clean, first, again, jittered = (
        play(scenario, stimulus, circuit).spikes.time[:15] for scenario in (calm, noisy, noisy, jittery)
    )
    assert np.array_equal(first, again)
    assert 1e-7 < np.abs(first - clean).max() < 1e-4
    assert np.std(jittered - clean) == pytest.approx(1e-6, rel=0.5)


def test_model_plays_a_recording_like_the_events_in_it(tmp_path):
    drawn = quiet("plain-rc").with_values({"stimulus.count": 2})
    stimulus = draw_stimulus(drawn, seed=0)
    time = np.arange(0, stimulus.duration, 5e-6)
    lags = (time[:, None] - stimulus.events.time) / 250e-6
    value = (np.cos(np.pi * lags) ** 2 * (np.abs(lags) < 0.5)) @ stimulus.events.amplitude
    np.savetxt(
        tmp_path / "r.csv", np.column_stack([time, value]), delimiter=",", header="time,value", comments=""
    )
    recorded = drawn.with_values({"stimulus": {"recording": {"file": tmp_path / "r.csv"}}})
    replayed = draw_stimulus(recorded, seed=0)
    lead = replayed.played.span[0]
    wanted = play(drawn, stimulus, None).spikes.time
    assert play(recorded, replayed, None).spikes.time - lead == pytest.approx(wanted, abs=1e-6)


def test_events_larger_than_the_board_was_built_for_are_said_to_clip():
    said = []
    encode_scenario(
        load_scenario("rc-espline"), events=Events([1e-3], [12]), engine="spice", warn=said.append
    )
    assert any("clipped at a rail" in sentence for sentence in said)
