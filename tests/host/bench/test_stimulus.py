import numpy as np
import pytest

from temloop.bench.engines import play
from temloop.bench.stimulus import draw_stimulus, loudest, pattern, to_waveform
from temloop.commands.stimulus import generator_stimulus
from temloop.model.errors import InputError
from temloop.scenario import load_scenario

NO_RANGES = {"stimulus.amplitude": None, "stimulus.spacing": None}


@pytest.mark.parametrize("seed", range(3))
def test_events_keep_to_their_ranges_with_both_signs(seed):
    scenario = load_scenario("rc-espline")
    test, known = (draw_stimulus(scenario, purpose, seed=seed).events for purpose in ("test", "calibration"))
    assert len(test) == 16 and np.sum(test.amplitude > 0) == 8
    assert np.all((np.abs(test.amplitude) >= 2) & (np.abs(test.amplitude) <= 4.5))
    assert np.all((np.diff(test.time) >= 3.5e-3) & (np.diff(test.time) <= 5e-3))
    assert not np.isin(test.time, known.time).any()
    assert np.array_equal(test.time, draw_stimulus(scenario, seed=seed).events.time)
    assert not np.isin(test.time, draw_stimulus(scenario, seed=seed + 1).events.time).any()


@pytest.mark.parametrize("seed", range(20))
def test_even_a_few_known_events_span_the_sizes_of_the_test(seed):
    scenario = load_scenario("rc-espline").with_values({"calibration.count": 12})
    sizes = np.abs(draw_stimulus(scenario, "calibration", seed=seed).events.amplitude)
    assert sizes.min() < 2 and sizes.max() > 4.5


@pytest.mark.parametrize(("signs", "products"), [("both", {1}), ("mixed", {1, -1})])
def test_bursts(signs, products):
    scenario = load_scenario("bursts-2ch").with_values({"stimulus.signs": signs})
    events = draw_stimulus(scenario, seed=0).events
    assert np.diff(events.time)[::2] == pytest.approx(np.full(10, 3e-4))
    assert set(np.sign(events.amplitude).reshape(10, 2).prod(axis=1)) == products
    assert np.median(np.diff(draw_stimulus(scenario, "calibration", seed=0).events.time)) >= 3.5e-3


def test_steps_stay_within_what_the_circuit_was_built_for():
    scenario = load_scenario("steps").with_values({"stimulus.count": 300})
    level = to_waveform(scenario, draw_stimulus(scenario, seed=0)).value
    assert np.abs(level).max() <= 2 < np.abs(loudest(scenario).value).max()


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 60])
def test_default_events_suit_any_time_scale_and_threshold(scale):
    values = {"machine.channels.support": 2 * scale, "machine.channels.frequencies": [1 / scale]}
    scenario = load_scenario("paper-stream").with_values(values | NO_RANGES)
    stimulus = draw_stimulus(scenario, seed=0)
    assert np.diff(stimulus.events.time).min() > 2 * scale
    assert 20 * 20 <= len(play(scenario, stimulus, None).spikes) <= 20 * 40


def test_default_events_are_the_papers_or_stay_below_the_reference():
    assert pattern(load_scenario("paper-stream").with_values(NO_RANGES)).amplitude == (1, 2)
    peak = (np.exp(-0.75) - np.exp(-1.25)) / 500
    most = pattern(load_scenario("crossing").with_values(NO_RANGES)).amplitude[1]
    assert most * peak == pytest.approx(0.8 * 2.2e-8, rel=0.03)


@pytest.mark.parametrize(("name", "area"), [("rc-espline", 10e-6), ("resonator", 1.0)])
def test_exported_samples_hold_the_exported_events(name, area):
    events, waveform = generator_stimulus(load_scenario(name).with_values({"calibration.count": 5}))
    assert np.diff(waveform.time) == pytest.approx(1e-6)
    for time, amplitude in zip(events.time, events.amplitude, strict=True):
        near = np.abs(waveform.time - time) < 1e-4
        assert waveform.value[near].sum() * 1e-6 == pytest.approx(amplitude * area)
        assert np.average(waveform.time[near], weights=waveform.value[near]) == pytest.approx(time, abs=1e-12)


@pytest.mark.parametrize(("rate", "message"), [(1e4, "must be 100000 or more"), (1e12, "over the limit")])
def test_export_refuses_a_rate_that_is_no_use(rate, message):
    with pytest.raises(InputError, match=message):
        generator_stimulus(load_scenario("rc-espline"), rate=rate)


def test_too_many_events_for_a_waveform_are_refused():
    scenario = load_scenario("rc-espline").with_values({"stimulus.count": 1_000_000})
    with pytest.raises(InputError, match="only the model engine plays more"):
        to_waveform(scenario, draw_stimulus(scenario, seed=0))


def test_some_known_events_come_in_the_tail_of_the_last_unless_their_spacing_is_stated():
    scenario = load_scenario("paper-stream")
    support = scenario.machine.channels[0].kernel.support
    gaps = np.diff(draw_stimulus(scenario, "calibration", seed=0).events.time)
    assert 0.6 * support <= gaps.min() + 1e-9 and (gaps < support).sum() >= 4
    stated = scenario.with_values({"calibration.spacing": [2 * support, 3 * support]})
    assert np.diff(draw_stimulus(stated, "calibration", seed=0).events.time).min() >= 2 * support
