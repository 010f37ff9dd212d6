"""What the data can't support is never `ok`."""

from dataclasses import replace

import numpy as np
import pytest

from temloop import (
    Channel,
    Crossing,
    Decoder,
    ESpline,
    Events,
    IntegrateAndFire,
    Machine,
    Noise,
    Rational,
    Sampled,
    Signal,
    Spikes,
    decode,
    encode,
    read_calibration,
    read_events,
    read_spikes,
)
from temloop.model.machine import Validity
from tests.host.machines import (
    CASES,
    PAPER_KERNEL,
    assert_recovered,
    fire,
    only,
    paper_machine,
    rms,
    stamped,
    stream,
)
from tests.host.rough_board import Board, marks


@pytest.mark.parametrize(
    "built",
    [
        Channel(ESpline(2.05, frequencies=[np.pi / 3]), IntegrateAndFire(0.04)),
        Channel(ESpline(2.0, frequencies=[0.9]), IntegrateAndFire(0.04)),
        Channel(PAPER_KERNEL, IntegrateAndFire(0.04, dead_time=1e-4)),
    ],
    ids=["longer", "other frequency", "dead time"],
)
def test_a_wrong_machine_gives_a_best_estimate_that_is_flagged(built):
    truth = stream(8, (4, 5))
    found = decode(fire(Machine([built]), truth), paper_machine(0.04))
    assert "ok" not in found.status
    large = np.abs(found.amplitude) > 0.5
    np.testing.assert_allclose(found.time[large], truth.time, atol=0.1)
    np.testing.assert_allclose(found.amplitude[large], truth.amplitude, rtol=0.15)


def test_a_misfit_far_below_a_crossing_machines_reference_is_not_lost():
    truth, trigger = stream(6, (4, 5), sizes=(0.1, 0.15)), Crossing(3, 10)
    built = Machine([Channel(ESpline(2.0, frequencies=[0.9]), trigger)])
    found = decode(fire(built, truth), Machine([Channel(PAPER_KERNEL, trigger)]))
    large = np.abs(found.amplitude) > 0.05
    np.testing.assert_allclose(found.time[large], truth.time, atol=0.1)
    np.testing.assert_allclose(found.amplitude[large], truth.amplitude, rtol=0.15)


@pytest.mark.parametrize("method", ["ideal", "refined"])
def test_a_circuit_decoded_as_its_nominal_machine_gives_one_misfit_a_pulse(method):
    nominal = Machine([Channel(ESpline(2e-3, decay_rates=[500, 1000]), IntegrateAndFire(5e-8))])
    found = decode(read_spikes(CASES / "board-a" / "spikes.csv"), nominal, method=method)
    found_times = found.time[found.status == "misfit"]
    assert "ok" not in found.status
    np.testing.assert_allclose(found_times, read_events(CASES / "board-a" / "truth.csv").time, atol=3e-4)


def test_too_few_spikes_are_said_to_be():
    machine = paper_machine(0.5)
    found = decode(fire(machine, stream(6, (4, 5), sizes=(1.3, 1.6))), machine)
    assert list(found.status) == ["few-spikes"] * 6


def test_no_equation_spans_a_gap():
    machine, truth = paper_machine(0.05), stream(5, (5, 6))
    spikes, gap = fire(machine, truth), truth.time[2] + np.array([0.7, 1.2])
    found = decode(only(spikes, (spikes.time < gap[0]) | (spikes.time > gap[1]), gaps=[gap]), machine)
    assert list(found.status) == ["ok", "ok", "gap", "ok", "ok"]
    np.testing.assert_allclose(found.time, truth.time, atol=1e-8)


def test_a_pair_that_the_timer_cannot_resolve_is_not_one_sure_event():
    channels = [Channel(ESpline.b_spline(4.0, 3), IntegrateAndFire(0.2))]
    signal = Signal(burst_size=2, burst_span=0.05)
    spikes = stamped(encode(Machine(channels), signal, Events([3.0, 3.04], [1.0, 1.2])), 1e-3)
    assert list(decode(spikes, Machine(channels), signal).status) == ["uncertain"]


def test_a_ringing_kernel_is_not_fitted_half_a_period_early():
    lag = np.linspace(0, 14, 7001)
    kernel = Sampled(14.0, np.exp(-lag) * np.sin(6 * lag))
    machine = Machine([Channel(kernel, IntegrateAndFire(0.03, offset=1e-4))])
    for seed in range(6):
        truth = stream(1, (3, 4), sizes=(2, 4), seed=seed)
        found = decode(stamped(fire(machine, truth), 6e-5), machine)
        assert_recovered(found, truth, time=1e-3, amplitude=1e-3)


def test_a_calibrations_limits_flag_events_and_widen_error_bars():
    validity = Validity(
        time_std=1e-3, relative_amplitude_std=0.01, least_amplitude=1, most_amplitude=2, sign=1
    )
    machine = replace(paper_machine(0.05), validity=validity)
    found = decode(fire(machine, Events([2, 6, 10, 14], [0.8, 1.5, 2.5, -1.5])), machine)
    assert list(found.status) == ["out-of-range", "ok", "out-of-range", "out-of-range"]
    assert (found.time_std[1], found.amplitude_std[1]) == pytest.approx((1e-3, 0.015))


def test_a_capture_of_one_spike_is_told_of_as_a_stray():
    decoder = Decoder(paper_machine(0.1, comparator=3e-4))
    assert not len(decoder.feed(Spikes([10.0], [0], [1]))) + len(decoder.finish())
    assert "in 1 place" in decoder.warnings[0]


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_stray_edge_in_a_response_makes_no_sure_events_that_cancel(polarity):
    machine = Machine([Channel(Rational([1, 2, 5]), IntegrateAndFire(1 / 180))], noise=Noise(timing=1e-4))
    truth = Events([10.0, 21.0, 32.0], [1.3, 1.9, 1.6])
    spikes = fire(machine, truth)
    for stray in 21 + np.arange(0.1, 3, 0.2):
        place = np.searchsorted(spikes.time, stray)
        time, signs = np.insert(spikes.time, place, stray), np.insert(spikes.polarity, place, polarity)
        found = decode(Spikes(time, 0 * signs, signs), machine)
        sure = found.amplitude[found.status == "ok"]
        assert np.abs(sure[:, None] / truth.amplitude - 1).min(axis=1).max() < 0.01


def test_clipped_events_come_back_as_one_each_and_none_is_dated_after_the_stream():
    """The board clips above 1.7, which a fit could patch with faint events whose times are free."""
    folder = CASES / "clipped"
    spikes, truth = read_spikes(folder / "spikes.csv"), read_events(folder / "truth.csv")
    found = decode(spikes, *read_calibration(folder / "calibration.json").setup())
    assert found.time[found.time < 0.168] == pytest.approx(truth.time, abs=2e-4)
    assert found.time.max() < spikes.time[-1]


def warmed_boards(poles, gain_std):
    """The `ok` times' errors and deviations, where the poles have moved the gain by 0.1 % rms."""
    random, trigger, found = np.random.default_rng(0), IntegrateAndFire(0.04 / np.prod(poles)), []
    nominal = Machine([Channel(Rational(poles), trigger)], noise=Noise(comparator=1e-4 * trigger.level))
    nominal = replace(nominal, validity=replace(nominal.validity, gain_std=gain_std))
    for seed in range(12):
        moved = np.multiply(poles, 1 + random.normal(0, 1e-3 / np.sqrt(len(poles)), len(poles)))
        board, truth = (
            replace(nominal, channels=(Channel(Rational(moved), trigger),)),
            stream(8, (8, 12), seed=seed),
        )
        events = decode(stamped(fire(board, truth, seed=seed), 1e-4), nominal)
        sound = events[events.status == "ok"]
        nearest = np.abs(sound.time[:, None] - truth.time).argmin(axis=1)
        found.append((sound.time - truth.time[nearest], sound.time_std))
    return np.hstack(found)


def test_a_doubt_of_the_gain_covers_the_shift_from_poles_that_move_apart():
    errors, stds = warmed_boards((1, 2, 3), 1e-3)
    assert len(errors) > 80 and np.mean(np.abs(errors) < 1.96 * stds) > 0.9
    assert np.median(stds) < 3 * rms(errors)


@pytest.mark.parametrize(("spacing", "share"), [((1.5, 3), 1e-2), ((4, 7), 1e-3), ((8, 12), 1e-2)])
def test_poles_that_move_apart_by_the_stated_doubt_cost_no_event(spacing, share):
    def machine(*poles):
        trigger = IntegrateAndFire(0.02 / np.prod(poles))
        return Machine([Channel(Rational(poles), trigger)], noise=Noise(comparator=3e-7))

    truth, stated = stream(20, spacing), replace(machine(1, 2, 3), validity=Validity(gain_std=share))
    found = decode(stamped(fire(machine(1 + share, 2 - 2 * share, 3 + 3 * share), truth), 1e-5), stated)
    result = marks(Board(time_scale=1.0), found, truth)
    assert len(found) == result.ok == 20 and not result.wrong


def test_channels_whose_gains_drift_apart_as_stated_still_fit_one_event():
    def machine(*gains):
        poles = (1.0, 3.0), (1.5, 2.5)
        triggers = [IntegrateAndFire(0.02 / gain) for gain in gains]
        return Machine(
            [Channel(Rational(each), trigger) for each, trigger in zip(poles, triggers, strict=True)]
        )

    truth, calibrated = stream(12, (8, 12)), replace(machine(1, 1), noise=Noise(comparator=1e-7))
    spikes = stamped(fire(machine(1 + 2e-4, 1 - 2e-4), truth), 1e-6)
    found = decode(spikes, replace(calibrated, validity=replace(calibrated.validity, gain_std=2e-4)))
    assert list(found.status) == ["ok"] * 12 and found.amplitude == pytest.approx(truth.amplitude, rel=5e-4)


def test_a_single_pole_has_no_doubt_of_its_delay():
    assert warmed_boards((1,), 1e-3)[1] == pytest.approx(warmed_boards((1,), 1e-9)[1], rel=0.01)
