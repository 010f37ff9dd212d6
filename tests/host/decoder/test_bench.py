"""Drift, hum, faulty spikes, pile-up and misstated noise, mostly on a board simulated without temloop."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from temloop import (
    Channel,
    Crossing,
    DecodedEvents,
    Decoder,
    ESpline,
    Events,
    IntegrateAndFire,
    LevelCrossing,
    Machine,
    Noise,
    Pulse,
    Rational,
    SigmaDelta,
    Signal,
    Spikes,
    Waveform,
    calibrate,
    decode,
    encode,
)
from temloop.decoder.events.budget import FITS_A_LOST_ROW, MOST_SAVED
from temloop.decoder.events.nuisance import as_calibrated
from temloop.decoder.events.problem import Problem
from temloop.model.encoder import encode_disturbed
from tests.host.machines import (
    PAPER_KERNEL,
    assert_recovered,
    fire,
    only,
    paper_machine,
    rms,
    stamped,
    stream,
)
from tests.host.rough_board import Board, calibrated, events_for, marks, spikes_of

QUIET = Board(poles=(1.1, 2.6, 4.0))
GROWING_HUM = replace(QUIET, hum=(0.0, 4e-3), mains=60.2)
# The filter's peak for an event of the mean size, in volts: 0.55 times its impulse response's.
LAG = np.linspace(0, 3, 3001)
PEAK = (
    3.25
    * 0.55
    * 1.1
    * 2.6
    * 4.0
    * (np.exp(-1.1 * LAG) / 4.35 - np.exp(-2.6 * LAG) / 2.1 + np.exp(-4 * LAG) / 4.06).max()
)


@cache
def machine():
    return calibrated(QUIET, seed=5).machine


def run(board, count=200, **options):
    truth, decoder = events_for(board, count, seed=5, **options), Decoder(machine())
    found = DecodedEvents.join([decoder.feed(spikes_of(board, truth, 5)), decoder.finish()])
    return marks(board, found, truth), decoder.conditions


def assert_accurate(result):
    assert result.time < 1e-4 and result.amplitude < 2e-4 and result.close == 1
    assert result.ok >= 0.98 * 200 and not result.wrong


def assert_covered(result):
    """Within three deviations of the binomial law."""
    assert min(result.covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / result.ok)


def assert_as_good_as_quiet(result):
    assert_accurate(result)
    assert_covered(result)


def test_a_quiet_board_has_nothing_to_tell():
    result, found = run(QUIET)
    assert_as_good_as_quiet(result)
    assert found == replace(type(found)(), noise=found.noise) and found.noise == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("start", [1.0, 0.0], ids=["since calibration", "meanwhile"])
def test_offset_and_time_scale_are_followed(start):
    result, found = run(replace(QUIET, offset=(5e-3 + 3e-3 * start, 8e-3), stretch=(2e-3 * start, 2e-3)))
    assert_as_good_as_quiet(result)
    assert (found.offset, found.time_scale) == pytest.approx((3e-3 / PEAK, 2e-3), rel=0.1)


@pytest.mark.parametrize("mains", [50.02, 59.93, 49.6])
def test_hum_is_found_at_its_own_frequency(mains):
    result, found = run(replace(QUIET, hum=(4e-3, 4e-3), mains=mains))
    assert_as_good_as_quiet(result)
    assert found.hum_frequency == pytest.approx(mains, abs=0.02)
    assert found.hum == pytest.approx(4e-3 * np.hypot(1, 0.3) / PEAK, rel=0.1)


def test_hum_that_grows_is_followed():
    result, found = run(GROWING_HUM)
    assert_accurate(result)
    # To a radian of phase over the run's 1.5 s.
    assert found.hum_frequency == pytest.approx(GROWING_HUM.mains, abs=1 / (2 * np.pi * 1.5))
    assert found.hum == pytest.approx(4e-3 * np.hypot(1, 0.3) / PEAK, rel=0.1)


def test_error_bars_hold_while_hum_grows():
    assert_covered(run(GROWING_HUM)[0])


def test_faulty_spikes_are_counted_and_cost_no_event():
    board, truth = replace(QUIET, doubled=0.005, missed=0.005), events_for(QUIET, 200, seed=5)
    result, found = run(board)
    spikes = spikes_of(board, truth, 5)
    doubled = (np.diff(spikes.time) < 2e-6).sum()
    assert_as_good_as_quiet(result)
    assert found.doubled_spikes == doubled > 10
    assert found.missed_spikes == pytest.approx(
        len(spikes_of(QUIET, truth, 5)) + doubled - len(spikes), abs=1
    )


def test_poisson_arrivals():
    result, _ = run(QUIET, 300, mean_spacing=6)
    # docs/decoder.md: events 0.3 T apart are resolved, and in such pile-up 87.8 % are `ok`.
    spacing = np.diff(events_for(QUIET, 300, seed=5, mean_spacing=6).time, prepend=-np.inf, append=np.inf)
    resolved = np.mean(np.minimum(spacing[1:], spacing[:-1]) > 0.3 * QUIET.time_scale)
    assert result.close > 0.98 * resolved and result.ok > 0.878 * 300
    # One in 770 is wrong, so 300 hold at most one 94 times in 100.
    assert result.wrong + result.wrong_in_pairs <= 1
    assert_covered(result)


@pytest.mark.xfail(strict=True, reason="the long row after a `few-spikes` event trusts that event's tail")
def test_no_ok_event_is_wrong_after_a_pair_that_nearly_cancels():
    result, _ = run(QUIET, 300, mean_spacing=6)
    assert not result.wrong


def test_a_sudden_step_of_the_offset_costs_an_event_or_two():
    before, after = events_for(QUIET, 60, seed=1), events_for(QUIET, 60, seed=2)
    first, second = spikes_of(QUIET, before, 1), spikes_of(replace(QUIET, offset=(12e-3, 12e-3)), after, 2)
    wait = before.time[-1] + 0.01
    spikes = Spikes.join(
        [first, replace(second, time=second.time + wait, gaps=[[first.time[-1], second.time[0] + wait]])]
    )
    truth = Events(np.append(before.time, after.time + wait), np.append(before.amplitude, after.amplitude))
    result = marks(QUIET, decode(spikes, machine()), truth)
    assert result.ok >= 117 and result.close == 1 and not result.wrong


@pytest.mark.parametrize("place", range(0, 28, 3))
@pytest.mark.parametrize("fault", ["missed", "doubled"])
def test_one_faulty_spike_anywhere_leaves_exact_spikes_exact(fault, place):
    exact, truth = paper_machine(0.05), Events([2.0, 6.0, 10.0], [1.2, 1.6, -1.4])
    spikes, decoder = fire(exact, truth), Decoder(exact)
    index = np.searchsorted(spikes.time, 6.0) + place
    faulty = only(spikes, np.arange(len(spikes)) != index)
    if fault == "doubled":
        faulty = only(spikes, np.insert(np.arange(len(spikes)), index, index))
        faulty.time[index + 1] += 5e-4
    found = DecodedEvents.join([decoder.feed(faulty), decoder.finish()])
    assert_recovered(found, truth, time=1e-8, amplitude=1e-8)
    assert getattr(decoder.conditions, f"{fault}_spikes") == 1


def test_a_crossing_machine_is_followed_too():
    stated = Machine([Channel(PAPER_KERNEL, Crossing(2.1, 4.0))])
    built, truth = Machine([Channel(PAPER_KERNEL, Crossing(2.1, 4.0, offset=0.02))]), stream(30, (3, 5))
    found = decode(stamped(fire(built, truth), 1e-4), stated)
    assert_recovered(found, truth, time=2e-3, amplitude=2e-3)


@pytest.mark.parametrize("change", [2e-4, -3e-3])
def test_a_sigma_deltas_idle_rate_is_followed_and_is_not_taken_for_noise(change):
    stated, built = (
        Machine([Channel(PAPER_KERNEL, SigmaDelta(0.1 * each, 4.1))]) for each in (1, 1 + change)
    )
    truth, decoder = stream(30, (2.5, 4)), Decoder(stated)
    found = DecodedEvents.join([decoder.feed(stamped(fire(built, truth), 1e-5)), decoder.finish()])
    assert_recovered(found, truth, time=1e-4, amplitude=1e-4)
    assert decoder.conditions.noise == 1


@pytest.mark.parametrize("is_calibrated", [False, True])
def test_a_filter_that_drifts_leaves_the_pulses_as_wide_as_they_were(is_calibrated):
    def board(scale):
        kernel = Rational(tuple(np.array([1.0, 2.4, 5.5]) / scale))
        return Machine([Channel(kernel, IntegrateAndFire(2e-3 * scale**3))])

    signal, truth = Signal("pulses", pulse=Pulse("gaussian", 0.5)), stream(60, (7, 11))
    setup = board(1.0), signal
    if is_calibrated:
        known = stream(32, (4, 9), sizes=(0.8, 2.4), seed=1)
        setup = calibrate(stamped(encode(*setup, known), 1e-4), known, signal=signal).setup()
    found = decode(stamped(encode(board(1.005), signal, truth), 1e-4), *setup)
    assert found.status.tolist() == ["ok"] * 60 and rms((found.time - truth.time) / found.time_std) < 1.4


def test_a_sigma_deltas_missed_spikes_are_all_counted_and_cost_no_event():
    machine, truth = Machine([Channel(PAPER_KERNEL, SigmaDelta(0.1, 4.1))]), stream(20, (2.5, 4))
    spikes, decoder = stamped(fire(machine, truth), 1e-4), Decoder(machine)
    missed = np.searchsorted(spikes.time, truth.time + np.linspace(0, 1.5, 20))
    heard = only(spikes, ~np.isin(np.arange(len(spikes)), missed))
    assert_recovered(
        DecodedEvents.join([decoder.feed(heard), decoder.finish()]), truth, time=1e-3, amplitude=1e-3
    )
    assert decoder.conditions.missed_spikes == 20
    rises = only(spikes, (spikes.polarity > 0) & (spikes.time < 10))
    assert "misfit" in decode(rises, machine).status


@pytest.mark.parametrize("trigger", [LevelCrossing(0.1), Crossing(0.1, 1e4)])
def test_hum_on_a_trigger_with_no_integrator_is_expected_in_levels_at_any_time_scale(trigger):
    for core in (1e-4, 1e-2):
        components = as_calibrated(Machine([Channel(PAPER_KERNEL, trigger)]), core).components
        assert components["prior_std"][components["harmonic"] == 1] == pytest.approx(0.01)


@cache
def scaled_errors(noise, stated):
    """Of time and amplitude, each over its deviation, when the noise is stated as a multiple of its size."""
    truth, size = stream(200, (2.5, 3.5)), {"timing": 1e-3, "comparator": 5e-4, "output": 1e-3}[noise]
    found = decode(
        fire(paper_machine(0.05, **{noise: size}), truth), paper_machine(0.05, **{noise: size * stated})
    )
    assert len(found) == 200 and np.mean(found.status == "ok") >= 0.99
    return (found.time - truth.time) / found.time_std, (
        found.amplitude - truth.amplitude
    ) / found.amplitude_std


# The rms of 180 standard normal values is 1 ± 1/√360, and this is three of those deviations.
RMS_SCATTER = 3 / np.sqrt(360)


@pytest.mark.parametrize("stated", [0.0, 0.2, 10.0])
@pytest.mark.parametrize("noise", ["timing", "comparator", "output"])
def test_the_noise_is_learned_whatever_was_stated(noise, stated):
    time, amplitude = scaled_errors(noise, stated)
    assert np.abs(time).max() < 5 and rms(amplitude[20:]) < 1 + RMS_SCATTER


@pytest.mark.parametrize("stated", [0.0, 0.2, 10.0])
@pytest.mark.parametrize("noise", ["comparator", "output"])
def test_learned_noise_does_not_widen_the_error_bars(noise, stated):
    assert rms(scaled_errors(noise, stated)[1][20:]) > 1 - RMS_SCATTER


def test_early_misfits_are_decoded_again_though_the_first_events_fitted():
    truth, stated = stream(20, (2.5, 3.5)), paper_machine(0.05)
    quiet, noisy = fire(stated, truth), fire(paper_machine(0.05, comparator=5e-4), truth, seed=0)
    spikes = Spikes.join([quiet[quiet.time < truth.time[2]], noisy[noisy.time > truth.time[2]]])
    assert_recovered(decode(stamped(spikes, 1e-5), stated), truth, time=5e-3, amplitude=1e-2)


@pytest.mark.parametrize(
    ("trigger", "noise"),
    [
        (LevelCrossing(0.016), Noise(comparator=8e-5, timing=3e-4)),
        (IntegrateAndFire(0.04, bias=1.0), Noise(comparator=1.7e-5, timing=5e-5)),
    ],
    ids=["level crossing", "hidden by the timing of idle spikes"],
)
def test_noise_that_was_not_stated_invents_and_costs_no_event(trigger, noise):
    stated, truth = Machine([Channel(Rational([1, 2.5]), trigger)]), stream(16, (6, 10))
    found = decode(stamped(fire(replace(stated, noise=noise), truth, seed=0), 6e-5), stated)
    assert_recovered(found, truth, time=5e-3, amplitude=1e-2)


@pytest.mark.parametrize("trigger", [LevelCrossing(0.016), IntegrateAndFire(0.016)])
def test_a_capture_may_begin_with_the_level_or_the_charge_that_earlier_events_left(trigger):
    machine = Machine([Channel(Rational([1, 2.5]), trigger)], noise=Noise(comparator=8e-5, timing=3e-4))
    truth = stream(14, (14, 18))
    spikes = fire(machine, truth, seed=0)
    for first in range(1, 13):
        found = decode(
            spikes[(spikes.time > truth.time[first]) & (spikes.time < truth.time[first] + 14)], machine
        )
        assert found.status.tolist() == ["ok"]
        assert abs(found.time[0] - truth.time[first]) < 4 * found.time_std[0]


def test_a_noise_of_the_level_that_jitter_hides_is_still_allowed_for():
    """Timing errors cancel from row to row and the level's add up, so a small one can rule the amplitudes.

    That is why a variance is kept even if it is insignificant, and why jitter alone gets wide error bars.
    """
    truth, machine = stream(200, (2.5, 3.5)), paper_machine(0.05, timing=1e-3, comparator=2e-4)
    found = decode(fire(machine, truth), paper_machine(0.05))
    assert rms(((found.amplitude - truth.amplitude) / found.amplitude_std)[20:]) < 1 + RMS_SCATTER


def test_a_sign_that_is_ruled_out_is_never_ok():
    exact, truth = paper_machine(0.05), Events([2.0, 6.0, 10.0], [1.2, -1.6, 1.4])
    found = decode(encode(exact, Signal(), truth), exact, Signal(signs="positive"))
    assert list(found.status) == ["ok", "misfit", "ok"]
    np.testing.assert_allclose(found.amplitude, truth.amplitude, rtol=1e-3)


@pytest.mark.parametrize("stated", [1.0, 0.1], ids=["calibrated noise", "too little"])
def test_batching_changes_nothing_on_a_rough_board(stated):
    board = replace(QUIET, hum=(3e-3, 3e-3), stretch=(0, 1e-3), doubled=0.005, missed=0.005)
    spikes = spikes_of(board, events_for(board, 80, seed=7, mean_spacing=6), 7)
    noise = replace(machine().noise, **{name: size * stated for name, size in vars(machine().noise).items()})
    believed = replace(machine(), noise=noise)
    decoder, cuts = Decoder(believed), np.sort(np.random.default_rng(0).integers(len(spikes), size=300))
    batches = [only(spikes, slice(*part)) for part in pairwise([0, *cuts, None])]
    pieced, whole = (
        DecodedEvents.join([*map(decoder.feed, batches), decoder.finish()]),
        decode(spikes, believed),
    )
    assert np.mean(whole.status == "ok") > 0.7
    for column in ("time", "amplitude", "time_std", "amplitude_std", "status"):
        np.testing.assert_array_equal(getattr(pieced, column), getattr(whole, column))


def test_spikes_that_fit_nothing_are_told_of_and_leave_no_mark():
    random, truth = np.random.default_rng(0), stream(40, (3, 4))
    junk = Spikes(np.cumsum(random.exponential(0.2, 1000)), np.zeros(1000, int), random.choice([-1, 1], 1000))
    exact, wait = paper_machine(0.05), junk.time[-1] + 10
    good, decoder = fire(exact, truth), Decoder(exact)
    parts = [
        decoder.feed(junk),
        decoder.feed(replace(good, time=good.time + wait, until=-np.inf)),
        decoder.finish(),
    ]
    found = DecodedEvents.join(parts)
    assert decoder.stray_spikes > 10 and "ok" not in found.status[found.time < wait]
    np.testing.assert_allclose(
        found.time[found.status == "ok"][-35:], truth.time[-35:] + wait, rtol=0, atol=1e-6
    )


def test_a_spike_missed_in_an_events_tail_does_not_bend_the_next_event():
    truth = events_for(QUIET, 400, seed=8)
    spikes = spikes_of(QUIET, truth, 8)
    last_but_one = np.searchsorted(spikes.time, truth.time[20::3]) - 2
    result = marks(
        QUIET, decode(only(spikes, ~np.isin(np.arange(len(spikes)), last_but_one)), machine()), truth
    )
    assert result.wrong == 0 and result.ok > 390


def test_time_constants_that_drift_far_make_misfits():
    """Parts that move by 3.5 % change the gain too. At 1.5 % the decoder still follows them."""
    truth = events_for(QUIET, 40, seed=1)
    for stretch, status in ((0.015, "ok"), (0.035, "misfit")):
        found = decode(
            spikes_of(replace(QUIET, stretch=(stretch, stretch)), truth, 1), *calibrated(QUIET, 0).setup()
        )
        assert np.mean(found.status == status) > 0.85


def test_a_first_pass_improves_the_first_events_where_hum_is_expected():
    board = replace(QUIET, hum=(4e-3, 4e-3))
    (machine, signal), spikes = (
        calibrated(board, 0).setup(),
        spikes_of(board, events_for(board, 40, seed=1), 1),
    )
    unwarned = replace(machine, validity=replace(machine.validity, hummed=False))
    with_it, without = (decode(spikes, each, signal).amplitude_std[:3].mean() for each in (machine, unwarned))
    assert machine.validity.hummed and with_it < without / 2


def test_junk_without_end_is_flagged_with_bounded_work_and_good_events_return(monkeypatch):
    random, machine, fits, fit = np.random.default_rng(0), paper_machine(0.1), [], Problem.fit
    monkeypatch.setattr(Problem, "fit", lambda *given: fits.append(1) or fit(*given))
    time = np.cumsum(random.exponential(0.2, 12_000))
    truth = stream(30, (2.5, 4))
    truth = replace(truth, time=truth.time + time[-1] + 10)
    good = fire(machine, truth)
    polarity = np.append(random.choice([-1, 1], len(time)), good.polarity)
    found = decode(Spikes(np.append(time, good.time), 0 * polarity, polarity), machine)
    assert len(fits) < MOST_SAVED + FITS_A_LOST_ROW * len(time)
    in_junk = found.time < time[-1]
    assert "ok" not in found.status[in_junk] and np.isinf(found.time_std[in_junk]).any()
    np.testing.assert_allclose(found.time[found.status == "ok"][-25:], truth.time[-25:], rtol=0, atol=1e-6)


def test_an_offset_that_fires_by_itself_splits_no_first_event_where_drift_is_expected():
    trigger = IntegrateAndFire(0.02)
    machine = Machine([Channel(ESpline(2.0, decay_rates=[0.75, 1.25]), trigger)], noise=Noise(input=2e-3))
    drifted = replace(
        machine, channels=(Channel(machine.channels[0].kernel, replace(trigger, offset=0.014)),)
    )
    expecting = replace(machine, validity=replace(machine.validity, gain_std=1e-4))
    for seed in range(8):
        truth = Events(2.3 + seed / 8 + 8 * np.arange(4), [3.0, -1.0, 4.0, 2.0])
        found = decode(encode(drifted, Signal(), truth, seed=seed), expecting)
        assert found.status.tolist() == ["ok"] * 4
        assert found.amplitude == pytest.approx(truth.amplitude, abs=0.02)


def test_loud_hum_that_the_calibration_saw_invents_no_events():
    """It is over two levels in a core, and the stream lasts half a cycle."""
    kernel, time = ESpline(1e-4, decay_rates=[15e3, 25e3]), np.linspace(0, 0.01, 2000)
    machine = Machine([Channel(kernel, SigmaDelta(1e-10, 4e-5))], noise=Noise(timing=2e-8, input=1.0))
    expecting = replace(machine, validity=replace(machine.validity, hummed=True))
    truth = Events(3e-4 + 4e-4 * np.arange(20), np.resize([0.3, -0.8, 0.5], 20))
    for phase in range(4):
        hum = Waveform(time, 5e-6 * np.sin(100 * np.pi * time + phase))
        found = decode(encode_disturbed(machine, Signal(), truth, [hum], duration=0.009, seed=0), expecting)
        assert found.amplitude == pytest.approx(truth.amplitude, abs=0.05)


@pytest.mark.parametrize(("a_cycle", "signs"), [(2, [1, -1]), (1, [1])])
def test_equal_events_in_step_with_the_mains_are_not_taken_for_its_harmonics(a_cycle, signs):
    channel = Channel(Rational((1e3, 2e3, 4e3)), IntegrateAndFire(8e-12))
    machine = Machine([channel], noise=Noise(timing=1e-7))
    truth = Events(0.0133 + np.arange(120) / (a_cycle * 50.02), 1.5 * np.resize(signs, 120))
    time = np.arange(0, truth.time[-1] + 0.012, 1e-4)
    hum = Waveform(time, 1.1e-9 * np.sin(2 * np.pi * 50.02 * time))
    spikes = encode_disturbed(machine, Signal(), truth, [hum], duration=time[-1], seed=0)
    result = marks(Board(), decode(spikes, machine), truth)
    assert result.ok == 120 and not result.wrong


@pytest.mark.parametrize("seed", [5, 6, 7])
def test_faint_events_that_patch_new_hum_widen_the_error_bars_of_their_neighbours(seed):
    channel = Channel(Rational((1e3, 2.2e3, 4.7e3)), IntegrateAndFire(7e-12))
    machine, truth = Machine([channel], noise=Noise(timing=5e-8)), stream(80, (7, 13), seed=seed, scale=1e-3)
    time = np.arange(0, truth.time[-1] + 0.01, 1e-4)
    hum = Waveform(time, 4.6e-10 * (time > 0.7) * np.sin(2 * np.pi * 50.3 * (time - 0.7)))
    spikes = encode_disturbed(machine, Signal(), truth, [hum], duration=time[-1], seed=seed)
    result = marks(Board(), decode(spikes, machine), truth)
    assert result.ok >= 70 and not result.wrong


@pytest.mark.parametrize("seed", [2, 5, 8])
def test_a_silence_that_an_earlier_or_a_later_step_explains_is_no_misfit(seed):
    channel = Channel(ESpline.b_spline(4.0, 3, derivative=True), LevelCrossing(1 / 15))
    machine, truth = Machine([channel], noise=Noise(comparator=1e-4)), stream(40, (1.3, 2), seed=seed)
    found = decode(encode(machine, Signal("steps"), truth, seed=seed), machine, Signal("steps"))
    assert list(found.status) == ["ok"] * len(truth)
    assert (np.sign(found.amplitude) == np.sign(truth.amplitude)).all()


def test_no_hum_is_told_of_in_a_stream_of_microseconds():
    channel = Channel(ESpline(6e-8, decay_rates=[25e6, 50e6, 75e6]), Crossing(1.6e-16, 135e6, phase=0.0))
    decoder = Decoder(machine := Machine([channel], noise=Noise(timing=3e-12)))
    decoder.feed(fire(machine, stream(50, (8, 12), seed=3, scale=2e-8), seed=3))
    decoder.finish()
    assert not decoder.conditions.hum


@pytest.mark.parametrize(
    ("trigger", "swing", "period", "spacing"),
    [
        (IntegrateAndFire(0.04), 2e-4, 4000, (10, 300)),
        (IntegrateAndFire(0.04, leak=0.005), 5e-4, 3000, (10, 30)),
        (LevelCrossing(0.04), 5e-3, 10_000, (10, 300)),
    ],
    ids=["rare events", "a leak", "level crossing"],
)
def test_an_offset_that_wanders_to_and_fro_is_followed(trigger, swing, period, spacing):
    machine = Machine([Channel(Rational([1, 2.5]), trigger)], noise=Noise(comparator=4e-5))
    truth = stream(200, spacing, sizes=(2, 3))
    time = np.arange(0, truth.time[-1] + 15, 2.0)
    offset = Waveform(time, swing * np.sin(2 * np.pi * time / period))
    spikes = encode_disturbed(machine, Signal(), truth, [offset], duration=time[-1], seed=0)
    found = marks(Board(time_scale=1.0), decode(stamped(spikes, 3e-4), machine), truth)
    assert found.wrong == 0 and found.ok >= 196 and min(found.covered) > 0.9
