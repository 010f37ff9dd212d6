"""The finder of events that vary, through an ideal machine. The shapes are stated, not learned."""

from dataclasses import replace

import numpy as np
import pytest

import temloop as tl
from temloop.decoder.stream import in_batches
from tests.host.recordings import bell, pink

KERNEL = tl.ESpline(14.0, decay_rates=[0.1, 0.18], derivative=True)
TIME = np.arange(6000.0)
PEAKS, SIZES = 300 + 270.3 * np.arange(20), np.linspace(0.7, 1.3, 20)
NARROW, WIDE = (tl.Pulse("gaussian", width * 2.3548) for width in (4, 11))
SIGNAL = tl.Signal(
    "pulses", pulse=NARROW, variation=0.02, usual_amplitude=1.0, least_amplitude=0.1, background=0.01
)
TRIGGERS = {
    "integrate-and-fire": tl.IntegrateAndFire(0.4, dead_time=0.02),
    "biased": tl.IntegrateAndFire(8.0, bias=8.0),
    "sigma-delta": tl.SigmaDelta(4.0, 8.0),
    "level-crossing": tl.LevelCrossing(0.15),
    "crossing": tl.Crossing(6.0, 0.4),
}


def pulses(peaks, sizes, width=4):
    return bell(width)(TIME[:, None] - peaks) @ np.atleast_1d(sizes)


def fired(value, trigger="integrate-and-fire"):
    machine = tl.Machine([tl.Channel(KERNEL, TRIGGERS[trigger])])
    background = 0.02 * pink(np.random.default_rng(1), len(TIME))
    return tl.encode(machine, SIGNAL, tl.Waveform(TIME, value + background)), machine


@pytest.mark.parametrize("trigger", TRIGGERS)
def test_every_trigger_gives_the_pulses_within_their_error_bars(trigger):
    found = tl.decode(*fired(pulses(PEAKS, SIZES), trigger), SIGNAL)
    assert found.status.tolist() == ["ok"] * 20
    assert found.time == pytest.approx(PEAKS, abs=0.3) and found.amplitude == pytest.approx(SIZES, abs=0.04)
    assert min(tl.score(found, tl.Events(PEAKS, SIZES)).coverage) >= 0.8


@pytest.mark.parametrize("width", [6, 7])
def test_a_wide_pulse_is_never_two_sound_ones(width):
    spikes, machine = fired(pulses(PEAKS, SIZES) + pulses([1250], 1.3, width))
    found = tl.decode(spikes, machine, replace(SIGNAL, variation=0.1))
    near = np.abs(found.time - 1250) < 30
    assert near.any() and np.sum(found.status[near] == "ok") <= 1
    assert found.status[~near].tolist() == ["ok"] * 20


def test_a_pulse_of_an_unknown_shape_is_one_flagged_event_and_of_a_stated_one_is_sound():
    spikes, machine = fired(pulses(PEAKS, SIZES) + pulses([1250], 1.5, width=11))
    found = tl.decode(spikes, machine, replace(SIGNAL, least_spacing=60))
    assert len(found) == 21 and found[found.status != "ok"].time == pytest.approx([1250], abs=20)
    found = tl.decode(spikes, machine, replace(SIGNAL, other_pulses=(WIDE,)))
    assert set(found.status) == {"ok"} and len(found) == 21
    assert (found.time[4], found.amplitude[4]) == (pytest.approx(1250, abs=0.5), pytest.approx(1.5, abs=0.08))


def test_overlapping_pulses_are_split_and_flagged_only_if_the_signal_rules_them_out():
    spikes, machine = fired(pulses([1000, 1013, 3000], [1.0, 0.8, 1.0]))
    found = tl.decode(spikes, machine, SIGNAL)
    assert found.amplitude == pytest.approx([1.0, 0.8, 1.0], abs=0.05) and set(found.status) == {"ok"}
    assert tl.decode(spikes, machine, replace(SIGNAL, least_spacing=50)).status.tolist() == [
        "ok",
        "uncertain",
        "ok",
    ]


def test_a_pulse_that_a_stronger_neighbours_variation_could_give_is_flagged():
    spikes, machine = fired(pulses([1000, 1030, 3000], [3.0, 0.6, 0.6]))
    assert tl.decode(spikes, machine, SIGNAL).status.tolist() == ["ok"] * 3
    varied = replace(SIGNAL, variation=0.1)
    assert tl.decode(spikes, machine, varied).status.tolist() == ["ok", "uncertain", "ok"]


def test_a_background_alone_gives_nothing():
    assert not len(tl.decode(*fired(0.1 * np.sin(TIME / 3) * np.sin(np.pi * TIME / 6000)), SIGNAL))


def test_batching_changes_nothing():
    spikes, machine = fired(pulses(PEAKS, SIZES))
    decoder = tl.Decoder(machine, SIGNAL)
    early = [decoder.feed(batch) for batch in in_batches(spikes, 37)]
    parts, whole = tl.DecodedEvents.join([*early, decoder.finish()]), tl.decode(spikes, machine, SIGNAL)
    assert sum(map(len, early)) > 10
    assert np.array_equal([parts.time, parts.amplitude], [whole.time, whole.amplitude])


def test_lost_spikes_flag_the_event_that_they_touch():
    spikes, machine = fired(pulses(PEAKS, SIZES))
    gap = PEAKS[7] + 8, PEAKS[7] + 12
    found = tl.decode(
        replace(spikes[(spikes.time < gap[0]) | (spikes.time > gap[1])], gaps=[gap]), machine, SIGNAL
    )
    assert np.flatnonzero(found.status != "ok").tolist() == [7] and found.status[7] == "gap"


@pytest.mark.parametrize(
    "keys", [{"variation": 0.1}, {"background": 0.1}, {"variation": 0.5, "usual_amplitude": 1}]
)
def test_keys_that_dont_go_together_are_refused(keys):
    with pytest.raises(tl.InputError, match="variation"):
        tl.Signal("pulses", pulse=NARROW, **keys)
