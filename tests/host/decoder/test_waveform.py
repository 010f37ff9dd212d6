from dataclasses import replace

import numpy as np
import pytest

from temloop import (
    Channel,
    DecodedWaveform,
    Decoder,
    ESpline,
    LevelCrossing,
    Machine,
    Noise,
    Signal,
    Unfiltered,
    Waveform,
    calibrate,
    decode,
    encode,
    rebuild,
    score,
)
from temloop.decoder.stream import in_batches
from temloop.model.records import DecodedEvents
from tests.host.machines import only, rms, stamped
from tests.host.waveforms import BANDWIDTH, DURATION, SIGNAL, TRIGGERS, case, tones

TICK = 1 / 16e6


@pytest.fixture(scope="module", params=TRIGGERS)
def fired(request):
    return case(request.param)


def errors(found):
    """And the stated deviations, away from the ends."""
    inside = (found.time > 0.2 * DURATION) & (found.time < 0.8 * DURATION)
    return (found.value - tones(found.time))[inside], found.value_std[inside]


def test_exact_times_give_120_db(fired):
    assert rms(errors(decode(fired[1], fired[0], SIGNAL))[0]) < 1e-6 * 0.35


def test_the_deviations_are_those_of_stamped_times(fired):
    error, stated = errors(decode(stamped(fired[1], TICK), fired[0], SIGNAL))
    assert rms(error) < 1e-3 and 0.6 < rms(error / stated) < 1.4


def test_a_sigma_delta_whose_thresholds_have_moved_is_as_accurate():
    machine, spikes = case("sigma-delta")[:2]
    (channel,) = machine.channels
    trigger = replace(channel.trigger, threshold=1.003 * channel.trigger.threshold)
    stated = replace(machine, channels=(replace(channel, trigger=trigger),))
    assert rms(errors(decode(spikes, stated, SIGNAL))[0]) < 1e-6 * 0.35


def test_batches_change_nothing(fired):
    spikes, decoder = stamped(fired[1], TICK), Decoder(fired[0], SIGNAL, rate=3000)
    batched = DecodedWaveform.join([*map(decoder.feed, in_batches(spikes, 37)), decoder.finish()])
    whole = decode(spikes, fired[0], SIGNAL, rate=3000)
    assert batched.value == pytest.approx(whole.value, abs=1e-9)
    assert batched.time * 3000 == pytest.approx(np.round(batched.time * 3000))


def test_the_deviation_grows_in_a_gap(fired):
    spikes = stamped(fired[1], TICK)
    holed = only(spikes, np.abs(spikes.time - 0.07) > 0.005, gaps=[[0.065, 0.075]])
    found = decode(holed, fired[0], SIGNAL)
    assert found.value_std[np.abs(found.time - 0.07) < 0.002].min() > 0.1
    error, stated = errors(found)
    assert np.abs(error / stated).max() < 6 and stated[0] < 2e-3


def test_too_few_spikes_are_warned_of_with_the_rate_needed():
    machine, spikes = case("biased")
    decoder = Decoder(machine, Signal("bandlimited", bandwidth=5000))
    decoder.feed(stamped(spikes, TICK)), decoder.finish()
    assert "needs over 10000 a second" in decoder.warnings[0]


def noise_in_band(seed):
    """With silence at both ends, so that its samples say all about it."""
    random, time = np.random.default_rng(seed), np.arange(1600) / (8 * BANDWIDTH)
    phases = 2 * np.pi * (np.outer(time, random.uniform(20, 0.97 * BANDWIDTH, 200)) + random.random(200))
    value = np.sin(phases).sum(axis=1) * np.sin(np.pi * time / time[-1]) ** 2
    return Waveform(time, value / np.abs(value).max())


@pytest.mark.parametrize(("trigger", "noise"), [("biased", "comparator"), ("sigma-delta", "output")])
def test_a_kind_of_noise_that_was_not_stated_is_found(trigger, noise):
    stated, truth = Machine([Channel(Unfiltered(1 / BANDWIDTH), TRIGGERS[trigger][0])]), noise_in_band(1)
    built = replace(stated, noise=Noise(**{noise: {"comparator": 3e-7, "output": 2e-5}[noise]}))
    spikes = stamped(encode(built, SIGNAL, truth, seed=0), TICK)
    found, told = (
        score(decode(spikes, each, SIGNAL), truth, bandwidth=BANDWIDTH) for each in (stated, built)
    )
    assert found.coverage > 0.9 and found.signal_to_error > told.signal_to_error - 1


def test_a_calibration_finds_the_trigger_and_decodes_another_waveform(fired):
    machine, spikes = fired
    known = noise_in_band(1)
    heard = stamped(encode(machine, SIGNAL, known), TICK)
    fitted = calibrate(heard, known, signal=SIGNAL, clock_offset=0.0)
    assert fitted.machine.channels[0].trigger.title == machine.channels[0].trigger.title
    error = errors(decode(stamped(spikes, TICK), *fitted.setup()))[0]
    assert rms(error - error.mean()) < 0.01 * 0.35


@pytest.mark.parametrize("channels", [1, 2])
def test_each_trigger_gives_events_too(fired, channels):
    trigger, period = fired[0].channels[0].trigger, 5 / BANDWIDTH
    kernel = ESpline(2 * period, frequencies=[np.pi / 3 / period])
    machine = Machine(
        [Channel(kernel, trigger), Channel(replace(kernel, support=2.5 * period), trigger)][:channels]
    )
    time, amplitude = period * np.array([2.3, 7.1, 8.4]), np.array([0.9, -0.7, 0.6]) / period
    truth = DecodedEvents(time, amplitude, 0 * time, 0 * time, ["ok"] * 3)
    found = decode(encode(machine, Signal(), truth, duration=20 * period), machine)
    assert found.time == pytest.approx(time, abs=1e-7 * period) and list(found.status) == ["ok"] * 3
    assert found.amplitude == pytest.approx(amplitude, rel=1e-6)


def test_steps_are_rebuilt_as_a_staircase():
    steps = DecodedEvents([0.25, 0.55], [2.0, -0.5], [0, 0], [0.3, 0.4], ["ok"] * 2)
    found = rebuild(steps, Signal("steps"), 10.0)
    assert np.interp([0.2, 0.3, 0.6], found.time, found.value).tolist() == [0, 2, 1.5]
    assert np.interp(0.6, found.time, found.value_std) == pytest.approx(0.5)


@pytest.mark.parametrize("tick", [0, TICK])
def test_few_spikes_beat_holding_the_level_and_joining_the_levels(tick):
    time = np.arange(4000) / (4 * BANDWIDTH)
    beats = np.exp(-0.5 * ((time * BANDWIDTH % 41 - 20) / 0.9) ** 2)
    value = (beats + 0.3 * np.sin(time * BANDWIDTH / 3)) * np.sin(np.pi * time / time[-1]) ** 0.5
    machine = Machine([Channel(Unfiltered(1 / BANDWIDTH), LevelCrossing(0.12))])
    spikes = encode(machine, SIGNAL, truth := Waveform(time, value))
    found = decode(spikes.stamped(tick) if tick else spikes, machine, SIGNAL)
    levels = 0.12 * np.cumsum(spikes.polarity)
    held = np.append(0, levels)[np.searchsorted(spikes.time, found.time)]
    naive = [
        score(Waveform(found.time, each), truth)
        for each in (held, np.interp(found.time, spikes.time, levels))
    ]
    assert len(spikes) < BANDWIDTH * time[-1]
    result = score(found, truth, bandwidth=BANDWIDTH)
    assert result.signal_to_error > max(each.signal_to_error for each in naive) + 2 and result.coverage > 0.85


def test_a_burst_after_a_silence_is_followed_as_it_dies_away():
    time = np.arange(3000) / (8 * BANDWIDTH)
    since = (time * BANDWIDTH - 40).clip(0)
    truth = Waveform(time, (np.exp(-since / 32) - np.exp(-since / 2)) * np.sin(0.74 * since))
    machine = Machine([Channel(Unfiltered(1 / BANDWIDTH), LevelCrossing(0.04))])
    result = score(decode(encode(machine, SIGNAL, truth), machine, SIGNAL), truth, bandwidth=BANDWIDTH)
    assert np.abs(result.errors).max() < 0.04 * 1.2 and result.coverage > 0.9
