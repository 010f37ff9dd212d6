"""Errors near the Cramér-Rao bound, and error bars that hold."""

from dataclasses import replace

import numpy as np
import pytest

from temloop import (
    Channel,
    ESpline,
    Events,
    IntegrateAndFire,
    Machine,
    Noise,
    Sampled,
    Signal,
    cramer_rao,
    decode,
    encode,
)
from tests.host.machines import fire, paper_machine, rms, stamped, stream


@pytest.mark.parametrize(
    ("noise", "tick"),
    [
        ({"input": 0.09}, 0),
        ({"input": 9e-4}, 0),
        ({"comparator": 0.005}, 0),
        ({"timing": 1e-3}, 0),
        ({}, 6.25e-5),
    ],
    ids=["20 dB", "60 dB", "comparator", "jitter", "timer"],
)
def test_errors_reach_the_bound_and_the_intervals_hold(noise, tick):
    machine, truth = paper_machine(0.08, **noise), stream(500, (2.5, 3.5))
    spikes = fire(machine, truth)
    found = decode(stamped(spikes, tick) if tick else spikes, machine)
    assert len(found) == len(truth) and np.mean(found.status == "ok") > 0.99
    errors = found.time - truth.time, found.amplitude - truth.amplitude
    bounds, stated = cramer_rao(machine, Signal(), truth, tick=tick), (found.time_std, found.amplitude_std)
    for error, bound, deviation in zip(errors, bounds, stated, strict=True):
        assert 0.8 < rms(error) / rms(bound) < 1.2
        assert 0.9 < np.mean(np.abs(error) < 1.96 * deviation) < 0.99


def test_exact_times_in_input_noise_do_not_lock_the_time_scale():
    machine = paper_machine(0.01, input=0.027)
    for seed in range(12):
        truth = stream(8, (2.1, 4), seed=seed)
        found = decode(encode(machine, Signal(), truth, seed=seed), machine)
        assert found.status.tolist() == ["ok"] * 8
        assert np.abs((found.time - truth.time) / found.time_std).max() < 5


def test_input_noise_is_weighed_alike_at_any_gain_of_a_channel():
    lag, truth, found = np.linspace(0, 1, 33), stream(12, (8, 12)), []
    for gain in (1.0, 1e-7):
        first = Channel(Sampled(2, lag * (1 - lag) ** 2), IntegrateAndFire(0.008))
        second = Channel(Sampled(3, gain * lag**2 * (1 - lag) ** 2), IntegrateAndFire(gain * 0.006))
        machine = Machine([first, second], noise=Noise(input=2e-3))
        found.append(decode(stamped(fire(machine, truth), 6.25e-5), machine))
    assert found[1].status.tolist() == ["ok"] * len(truth)
    assert found[1].amplitude_std == pytest.approx(found[0].amplitude_std, rel=1e-3)


def test_the_bound_for_jitter_matches_the_spike_times_own_sensitivity():
    """The Fisher information of the times, by finite differences of the encoder and no equations."""
    machine, step = paper_machine(0.1), 1e-6

    def times(late, larger):
        return fire(machine, Events([1 + late], [1.5 + larger])).time

    jacobian = np.array([times(step, 0) - times(-step, 0), times(0, step) - times(0, -step)]) / (2 * step)
    expected = 1e-3 * np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T)))
    bound = cramer_rao(paper_machine(0.1, timing=1e-3), Signal(), Events([1.0], [1.5]))
    np.testing.assert_allclose(np.ravel(bound), expected, rtol=1e-4)


def test_the_bound_for_input_noise_matches_a_direct_sum():
    """With a hat kernel, the covariance of the charges follows from its closed-form integral."""
    kernel, trigger = ESpline.b_spline(2.0, 1), IntegrateAndFire(0.11)
    events = Events([3.0], [1.5])
    time = fire(Machine([Channel(kernel, trigger)]), events).time

    def charge(lag):
        lag = np.clip(lag, 0, 2)
        return np.where(lag < 1, lag**2 / 2, 1 - (2 - lag) ** 2 / 2)

    grid, step = np.linspace(0, 6, 60_001, retstep=True)
    noise = np.diff(charge(time[:, None] - grid), axis=0)
    slope = np.diff(charge(time - 3 - 1e-6) - charge(time - 3 + 1e-6)) / 2e-6
    jacobian = np.array([1.5 * slope, np.diff(charge(time - 3))])
    fisher = jacobian @ np.linalg.solve(noise @ noise.T * step * 0.01**2, jacobian.T)
    bound = cramer_rao(Machine([Channel(kernel, trigger)], noise=Noise(input=0.01)), Signal(), events)
    np.testing.assert_allclose(np.ravel(bound), np.sqrt(np.diag(np.linalg.inv(fisher))), rtol=0.02)


def test_error_bars_hold_when_kernels_overlap():
    machine, truth = paper_machine(0.04), stream(150, (0.9, 1.1))
    found = decode(stamped(fire(machine, truth), 6.25e-5), machine)
    assert list(found.status) == ["ok"] * len(truth)
    assert np.abs((found.time - truth.time) / found.time_std).max() < 5
    assert 0.9 < np.mean(np.abs(found.amplitude - truth.amplitude) < 1.96 * found.amplitude_std) < 0.995


def test_in_strong_noise_a_later_corner_of_the_kernel_is_not_taken_for_an_onset():
    machine, truth = paper_machine(0.03, input=0.28), stream(100, (2.5, 3.5))
    found = decode(fire(machine, truth), machine)
    trusted = found.time[found.status == "ok"]
    assert len(trusted) > 90
    assert np.abs(trusted[:, None] - truth.time).min(axis=1).max() < 0.1


def test_heavy_jitter_hides_no_event_among_its_neighbours():
    machine, truth = paper_machine(0.01, timing=1e-3), stream(14, (0.54, 0.66), seed=1)
    found = decode(fire(machine, truth, seed=1), machine)
    assert len(found) == len(truth)
    assert np.abs((found.amplitude - truth.amplitude) / found.amplitude_std).max() < 5


def test_the_bound_takes_events_in_any_order():
    machine, events = paper_machine(0.1, timing=1e-3), stream(5, (0.8, 3))
    ordered = np.array(cramer_rao(machine, Signal(), events))
    shuffled = [3, 0, 4, 2, 1]
    found = cramer_rao(machine, Signal(), Events(events.time[shuffled], events.amplitude[shuffled]))
    np.testing.assert_array_equal(found, ordered[:, shuffled])


def test_a_spell_of_more_noise_seldom_invents_an_event():
    """One event in ten has twice the stated jitter. A plain χ² test would invent one for a sixth of those."""
    truth = stream(3000, (2.5, 3.5))
    spikes = fire(paper_machine(0.04), truth)
    jitter = np.where(np.searchsorted(truth.time, spikes.time) % 10, 1e-3, 2e-3)
    jittered = replace(spikes, time=spikes.time + np.random.default_rng(0).normal(0, jitter))
    assert 0 <= len(decode(jittered, paper_machine(0.04, timing=1e-3))) - len(truth) <= 12
