"""Noise-free spikes give back their events to rounding error."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from temloop import (
    Channel,
    Crossing,
    ESpline,
    Events,
    InputError,
    IntegrateAndFire,
    Machine,
    Pulse,
    Rational,
    Sampled,
    Signal,
    decode,
    encode,
    load_scenario,
    read_events,
    read_spikes,
)
from temloop.decoder.fri.prony import cadzow, prony
from tests.host.machines import (
    CASES,
    EXACT_CASES,
    PAPER_KERNEL,
    assert_recovered,
    fire,
    paper_machine,
    stream,
)


@pytest.mark.parametrize(("method", "limit"), [("refined", 1e-8), ("ideal", 1e-5), ("approx", 3e-3)])
@pytest.mark.parametrize("name", EXACT_CASES)
def test_spikes_from_an_independent_encoder(name, method, limit):
    scenario = load_scenario(CASES / name / "scenario.toml")
    found = decode(read_spikes(CASES / name / "spikes.csv"), scenario.machine, scenario.signal, method=method)
    truth = read_events(CASES / name / "truth.csv")
    np.testing.assert_allclose(found.time, truth.time, rtol=0, atol=limit * scenario.machine.time_scale)
    np.testing.assert_allclose(found.amplitude, truth.amplitude, rtol=limit)
    assert set(found.status) == {"ok"}


@settings(max_examples=6)
@given(seed=st.integers(0, 999))
def test_diracs_whose_kernels_overlap_without_end(seed):
    truth = stream(25, (0.6, 1.8), seed=seed)
    machine = paper_machine(0.01)
    assert_recovered(decode(fire(machine, truth), machine), truth, time=1e-6, amplitude=1e-6)


@pytest.mark.parametrize(
    ("jitter", "spacing", "seed"),
    [(1e-5, 0.2, 7), (1e-4, 0.2, 3), (1e-3, 0.3, 10), (1e-3, 0.4, 11)],
    ids=["an onset at a corner", "three spikes an event", "hidden in shifts", "last of unknown size"],
)
def test_a_crowd_is_counted_right(jitter, spacing, seed):
    truth, machine = stream(25, (0.9 * spacing, 1.1 * spacing), seed=seed), paper_machine(0.01, timing=jitter)
    found = decode(fire(machine, truth, seed=seed), machine)
    assert list(found.status) == ["ok"] * len(truth)
    assert (np.abs(found.time - truth.time) < 6 * found.time_std).all()


@pytest.mark.parametrize("scale", [1e-9, 1.0, 300.0])
@pytest.mark.parametrize(
    "pulse",
    [Pulse("rectangular", 0.3), Pulse("gaussian", 0.2), Pulse("sampled", 0.4, samples=[0, 3, -1, 1, 0])],
)
def test_every_pulse_shape_at_every_time_scale(pulse, scale):
    signal = Signal("pulses", pulse=Pulse(pulse.shape, pulse.width * scale, samples=pulse.samples))
    kernel = ESpline(2 * scale, decay_rates=[1 / scale, 1 / scale])
    machine = Machine([Channel(kernel, IntegrateAndFire(0.002 * scale**3))])
    truth = stream(6, (3, 5), scale=scale)
    found = decode(encode(machine, signal, truth), machine, signal)
    assert_recovered(found, truth, time=1e-8 * scale, amplitude=1e-8)


@pytest.mark.parametrize(
    "channel",
    [
        Channel(Rational([1.0]), IntegrateAndFire(0.05)),
        Channel(Sampled(2.0, np.hanning(41)), IntegrateAndFire(0.05)),
        Channel(PAPER_KERNEL, IntegrateAndFire(0.05, negative_threshold=0.06, dead_time=0.01, leak=0.1)),
        Channel(ESpline.b_spline(3, 2, derivative=True), IntegrateAndFire(0.05)),
    ],
)
def test_other_kernels_and_faulty_triggers(channel):
    truth, machine = stream(12, (1.5, 6)), Machine([channel], clock_error=2e-3)
    assert_recovered(decode(fire(machine, truth), machine), truth, time=1e-8, amplitude=1e-8)


def test_idle_spikes_from_offset_are_no_events():
    machine, truth = (
        Machine([Channel(PAPER_KERNEL, IntegrateAndFire(0.05, offset=0.02))]),
        stream(5, (15, 20)),
    )
    assert len(fire(machine, Events([], []), duration=truth.time[0])) > 4
    assert_recovered(decode(fire(machine, truth), machine), truth, time=1e-8, amplitude=1e-8)


@pytest.mark.parametrize("phase", [0.3, 2.0, -2.9])
def test_an_unknown_reference_phase_is_found(phase):
    built, stated = (Machine([Channel(PAPER_KERNEL, Crossing(2.1, 1.5, phase=each))]) for each in (phase, 0))
    truth = stream(6, (3, 6))
    assert_recovered(decode(fire(built, truth), stated), truth, time=1e-8, amplitude=1e-8)


def test_a_burst_may_hold_fewer_events_of_either_sign():
    scenario = load_scenario(CASES / "fire-bursts-3ch" / "scenario.toml")
    truth = Events([1.0, 5.0, 5.1, 9.0, 9.08, 9.24], [1.5, 2.0, -1.1, -1.0, -1.7, 1.3])
    found = decode(encode(scenario.machine, scenario.signal, truth), scenario.machine, scenario.signal)
    assert_recovered(found, truth, time=1e-8, amplitude=1e-8)


def test_the_ideal_method_names_what_it_lacks():
    machine = Machine([Channel(Rational([1.0, 2.0]), IntegrateAndFire(0.01))])
    with pytest.raises(InputError, match="needs an E-spline"):
        decode(fire(machine, stream(1, (1, 2))), machine, method="ideal")


def test_cadzow_brings_noisy_moments_closer_and_prony_finds_their_roots():
    roots = np.exp(1j * np.array([0.3, 1.4]))
    clean = np.vander(roots, 21, increasing=True).T @ [1.0, -2.0]
    noises = np.random.default_rng(0).normal(0, 0.05, (40, 21, 2)) @ [1, 1j]
    left = [cadzow(clean + noise, 2) - clean for noise in noises]
    # Four of the 21 complex dimensions remain.
    assert np.linalg.norm(left) / np.linalg.norm(noises) == pytest.approx(np.sqrt(4 / 21), rel=0.2)
    np.testing.assert_allclose(np.sort(np.angle(prony(clean, 2))), [0.3, 1.4])
