"""The ordinary converter that a run is compared with."""

import json
import math

import numpy as np
import pytest

import temloop as tl
from temloop.bench.converter import HEADROOM, Converter
from temloop.bench.uniform import _event_task
from temloop.report.summary import beside_a_converter
from temloop.scenario import parse_scenario
from tests.host.waveforms import BANDWIDTH, DURATION, SIGNAL, tones

SIGMA_DELTA = f"""
engine = "model"
machine = {{ encoder = "sigma-delta", threshold = {0.15 / BANDWIDTH}, bias = 2.0 }}
signal = {{ kind = "bandlimited", bandwidth = {BANDWIDTH} }}
stimulus = {{ amplitude = 1.0, duration = {100 / BANDWIDTH} }}
"""


def converter(machine, signal, played, duration):
    silence = tl.Waveform([0, duration], [0, 0])
    return Converter(
        machine=machine, signal=signal, played=played, disturbed=[silence], duration=duration, seed=0
    )


@pytest.mark.parametrize(("oversampling", "bits"), [(1.25, 6), (1.25, 14), (4, 10)])
def test_a_waveform_has_the_textbook_quantisation_noise(oversampling, bits):
    time, rate = np.linspace(0, DURATION, 4000), 2 * BANDWIDTH * oversampling
    machine = tl.Machine(tl.Channel(tl.Unfiltered(1 / BANDWIDTH), tl.LevelCrossing(1.0)))
    adc = converter(machine, SIGNAL, tl.Waveform(time, tones(time)), DURATION)
    found = adc.decoded(samples := adc.sampled(rate), rate, bits)
    found = found[(found.time > 0.2 * DURATION) & (found.time < 0.8 * DURATION)]
    expected = HEADROOM * np.ptp(samples) / 2**bits / math.sqrt(12 * oversampling)
    # A few tones leave most of the band empty, which a decoder may learn.
    assert 0.4 * expected < tl.score(found, adc.played, bandwidth=BANDWIDTH).error_rms < 1.2 * expected


def test_events_come_back_at_the_bound_of_their_samples():
    machine = tl.Machine(tl.Channel(tl.ESpline.b_spline(2.0, 1), tl.IntegrateAndFire(1.0)))
    events, rate, bits = tl.Events(2 + 4.137 * np.arange(60), np.ones(60)), 8.0, 10
    adc = converter(machine, tl.Signal(), events, 252.0)
    result = tl.score(adc.decoded(adc.sampled(rate), rate, bits), events)
    # A unit triangle has a slope of ±1 over its 16 samples.
    bound = HEADROOM / 2**bits / math.sqrt(12 * 16)
    assert (result.found, result.invented) == (60, 0) and result.time_rms == pytest.approx(bound, rel=0.25)


def test_a_run_says_when_the_converter_wins(tmp_path):
    result = tl.run_scenario(parse_scenario(SIGMA_DELTA), tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    uniform = summary["uniform"]
    assert 2 * BANDWIDTH < uniform["sample_rate"] < 3 * BANDWIDTH
    assert uniform["bits"] == pytest.approx(summary["waveform"]["effective_bits"], abs=1.2)
    assert (
        uniform["bits_per_second"]
        == uniform["bits"] * uniform["sample_rate"]
        < summary["data_rate"]["bits_per_second"]
    )
    assert "The converter wins" in beside_a_converter(result)
    assert "Error against data rate" in (tmp_path / "report.html").read_text("utf-8")


def test_a_recordings_fade_counts_against_no_converter(tmp_path):
    random, time = np.random.default_rng(0), np.arange(1500) / 500
    jumps = 0.2 + 0.1 * np.arange(26) + random.uniform(0, 0.03, 26)
    stairs = np.tanh((time[:, None] - jumps) / 0.003).sum(axis=1) + random.normal(0, 0.1, len(time))
    np.save(tmp_path / "stairs.npy", stairs)
    scenario = parse_scenario(tl.design_from_file(tmp_path / "stairs.npy", "steps", rate=500))
    result = tl.run_scenario(scenario.with_values({"calibration.count": 16}))
    # The recording's own 500 samples a second show every step.
    assert result.uniform.cheapest.sample_rate < 1000


def test_what_many_bits_find_in_the_noise_counts_against_no_converter():
    """Each step's amplitude is 0.1 % off in the machine, and the converter adds an event of 0.001 %."""
    truth = tl.Events([1.0, 2.0], [1.0, -1.0])
    own = tl.score(tl.Events(truth.time + 1e-3, 1.001 * truth.amplitude), truth, 0.1)
    judge = _event_task(truth, 3.0, own, lambda found: tl.score(found, truth, 0.1)).judge
    faint, large = (tl.Events([1.0, 1.5, 2.0005], [1.0, size, -1.0]) for size in (1e-5, 1e-2))
    assert judge(faint)[0] < 1 and judge(large)[0] == math.inf


def test_rare_events_are_where_the_machine_wins():
    rare = {
        "engine": "model",
        "stimulus.spacing": [2000, 3000],
        "calibration.spacing": [3, 4],
        "calibration.count": 16,
    }
    result = tl.run_scenario(
        tl.load_scenario("paper-stream").with_values(rare | {"stimulus.count": 6, "board.clock": 1e4})
    )
    assert "The machine wins" in beside_a_converter(result)
