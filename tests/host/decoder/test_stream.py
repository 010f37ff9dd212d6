from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from temloop import (
    Channel,
    Crossing,
    DecodedEvents,
    Decoder,
    Events,
    InputError,
    Machine,
    Noise,
    Spikes,
    decode,
)
from tests.host.machines import PAPER_KERNEL, assert_recovered, fire, paper_machine, stamped, stream

CROSSING = Machine([Channel(PAPER_KERNEL, Crossing(2.1, 2.5))], noise=Noise(timing=1e-4))
TURNED = replace(CROSSING, channels=[Channel(PAPER_KERNEL, Crossing(2.1, 2.5, phase=1.0))])


@pytest.mark.parametrize(
    ("built", "stated", "spacing"),
    [
        (paper_machine(0.05, timing=1e-4), None, (0.8, 4)),
        (paper_machine(0.1, input=0.01), None, (2.5, 4)),
        (TURNED, CROSSING, (3, 6)),
    ],
    ids=["overlap", "input noise", "crossing"],
)
@settings(max_examples=5)
@given(cuts=st.lists(st.integers(0, 400), max_size=60))
def test_batching_changes_nothing(built, stated, spacing, cuts):
    spikes, decoder = fire(built, stream(14, spacing)), Decoder(stated or built)
    batches = [spikes[slice(*part)] for part in pairwise([0, *sorted(cuts), None])]
    pieced = DecodedEvents.join([*map(decoder.feed, batches), decoder.finish()])
    whole = decode(spikes, stated or built)
    assert len(whole) == 14
    for column in ("time", "amplitude", "time_std", "amplitude_std", "status"):
        np.testing.assert_array_equal(getattr(pieced, column), getattr(whole, column))


def test_an_event_comes_out_once_silence_has_passed_its_kernel():
    machine, truth = paper_machine(0.05), Events([1.0], [1.5])
    decoder = Decoder(machine)
    assert len(decoder.feed(replace(fire(machine, truth), until=2.9))) == 0
    assert_recovered(decoder.feed(Spikes([], [], [], until=3.4)), truth, time=1e-9, amplitude=1e-9)


def test_events_after_a_reset_are_marked():
    machine, truth = paper_machine(0.05), Events([2.0], [1.5])
    spikes, decoder = fire(machine, truth), Decoder(machine)
    parts = [decoder.feed(spikes), decoder.feed(replace(spikes, restarted=True)), decoder.finish()]
    found = DecodedEvents.join(parts)
    assert list(found.status) == ["ok", "restarted"]
    assert found.time == pytest.approx([2.0, 2.0])


def test_a_day_later_the_errors_are_the_same():
    machine, truth = paper_machine(0.05), stream(20, (3, 4))
    early, late = (decode(stamped(fire(machine, truth), 2.0**-14, shift), machine) for shift in (0, 8.64e7))
    np.testing.assert_allclose(late.time - 8.64e7, early.time, rtol=0, atol=early.time_std.min() / 20)


@pytest.mark.parametrize(
    ("spikes", "message"),
    [
        (Spikes([2.0, 1.0], [0, 0], [1, 1]), "in order"),
        (Spikes([np.nan], [0], [1]), "finite"),
        (Spikes([1.0], [3], [1]), "on channel 3"),
        (Spikes([1.0], [0], [0]), "polarity"),
    ],
)
def test_bad_spikes_are_refused(spikes, message):
    with pytest.raises(InputError, match=message):
        decode(spikes, paper_machine(0.1))


@pytest.mark.parametrize("method", ["ideal", "approx", "refined"])
@pytest.mark.parametrize("machine", [paper_machine(0.1), CROSSING], ids=["integrating", "crossing"])
def test_random_spikes_give_no_sure_event(machine, method):
    random = np.random.default_rng(0)
    spikes = Spikes(np.cumsum(random.exponential(0.2, 150)), np.zeros(150, int), random.choice([-1, 1], 150))
    found = decode(spikes, machine, method=method)
    assert "ok" not in found.status and np.isfinite(found.time).all()
