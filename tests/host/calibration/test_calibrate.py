"""Calibration is told nothing of the machine, and is tested on other events than it was fitted to."""

from dataclasses import replace

import numpy as np
import pytest

from temloop import (
    Channel,
    Events,
    InputError,
    IntegrateAndFire,
    LevelCrossing,
    Machine,
    Pulse,
    Sampled,
    Signal,
    Waveform,
    calibrate,
    decode,
    read_events,
    read_spikes,
)
from tests.host.machines import CASES, assert_recovered, fire, rms, stamped, stream
from tests.host.rough_board import Board, calibrated, events_for, spikes_of

SHAPES = {
    "bump": (lambda u: u * np.exp(-(u**2)), 6),
    "bipolar and inverted": (lambda u: (3 * u**2 - 2 * u) * np.exp(-3 * u), 8),
    "long tail": (lambda u: np.exp(-u / 1.2) - np.exp(-5 * u), 20),
}


def board(shape="bump", scale=1e-3, clock_error=0.0):
    function, length = SHAPES[shape]
    values = function(np.linspace(0, length, 400 * length))
    level = np.abs(values).mean() * length * scale / 10
    trigger = IntegrateAndFire(
        level,
        negative_threshold=1.02 * level,
        dead_time=4e-3 * scale,
        leak=0.01 / scale,
        offset=level / scale / 20,
    )
    return Machine([Channel(Sampled(length * scale, values), trigger)], clock_error=clock_error)


def pulses(count, seed, scale=1e-3, sizes=(2, 4.5)):
    return stream(count, (4, 5.5), sizes=sizes, seed=seed, scale=scale)


def heard(machine, events, scale=1e-3, shift=0.0):
    return stamped(fire(machine, events), scale / 16_000, shift)


def errors(calibration, machine, scale=1e-3):
    truth = pulses(20, 99, scale, sizes=(2.2, 3.5))
    found = decode(heard(machine, truth, scale), *calibration.setup())
    assert list(found.status) == ["ok"] * 20
    return (found.time - truth.time) / scale, found.amplitude / truth.amplitude - 1


KNOWN = pulses(48, 1)


@pytest.fixture(scope="module")
def calibration():
    return calibrate(heard(board(), KNOWN), KNOWN)


def test_a_circuit_from_another_simulation():
    folder = CASES / "board-a"
    fitted = calibrate(read_spikes(folder / "calibration-spikes.csv"), read_events(folder / "known.csv"))
    found, truth = (
        decode(read_spikes(folder / "spikes.csv"), *fitted.setup()),
        read_events(folder / "truth.csv"),
    )
    assert list(found.status) == ["ok"] * len(truth)
    assert rms(found.time - truth.time) < 100e-9 and rms(found.amplitude / truth.amplitude - 1) < 3e-4
    assert fitted.machine.channels[0].trigger.dead_time == pytest.approx(4e-6, rel=0.1)


def test_the_triggers_faults_are_measured(calibration):
    trigger = calibration.machine.channels[0].trigger
    assert trigger.dead_time == pytest.approx(4e-6, rel=0.01)
    assert trigger.leak == pytest.approx(10, rel=0.05)
    assert trigger.offset / trigger.threshold == pytest.approx(50, rel=0.01)
    assert trigger.lower / trigger.threshold == pytest.approx(1.02, rel=1e-4)
    assert not calibration.quality.warnings


def test_the_held_out_error_foretells_the_error_on_new_events(calibration):
    time, amplitude = errors(calibration, board())
    assert 1 / 3 < rms(time) * 1e-3 / calibration.quality.held_out_time_rms < 3
    assert 1 / 3 < rms(amplitude) / calibration.quality.held_out_amplitude_rms < 3


@pytest.mark.parametrize(("shape", "scale"), [("bipolar and inverted", 1e-8), ("long tail", 60.0)])
def test_any_smooth_kernel_at_any_time_scale(shape, scale):
    machine, known = board(shape, scale), pulses(48, 1, scale)
    time, amplitude = errors(calibrate(heard(machine, known, scale), known), machine, scale)
    assert rms(time) < 2e-4 and rms(amplitude) < 5e-4


def test_idle_spikes_before_a_response_rises_do_not_count_as_seeing_its_start():
    """The bump comes 0.4 T late, and reaches 4 % of its peak 0.017 T after that."""
    channel, known = board().channels[0], pulses(24, 1)
    trigger = replace(channel.trigger, offset=2 * channel.trigger.threshold / 1e-3)
    late = Events(known.time + 0.4e-3, known.amplitude)
    spikes = heard(Machine([replace(channel, trigger=trigger)]), late)
    assert ((spikes.time[:, None] > known.time) & (spikes.time[:, None] < late.time)).sum() > 10
    fitted = calibrate(spikes, known, signal=Signal())
    assert 0.417e-3 < fitted.machine.validity.first_seen_lag < 0.6e-3


@pytest.mark.parametrize(
    ("trigger", "spacing"),
    [(LevelCrossing(0.02, drift=0.15, dead_time=1e-6), 150), (IntegrateAndFire(5e-5, offset=1.2e-4), 1000)],
    ids=["level crossing", "integrate-and-fire"],
)
def test_known_events_may_be_far_apart(trigger, spacing):
    machine = Machine([Channel(board().channels[0].kernel, trigger)], clock_error=30e-6)
    known = stream(24, (spacing, 1.15 * spacing), sizes=(2, 4.5), seed=2, scale=1e-3)
    fitted = calibrate(heard(machine, known), known, encoder=trigger.name)
    assert fitted.machine.clock_error == pytest.approx(30e-6, abs=0.1e-6)
    truth = stream(10, (spacing, 1.15 * spacing), sizes=(2.2, 3.5), seed=99, scale=1e-3)
    found = decode(heard(machine, truth), *fitted.setup())
    assert_recovered(found, truth, time=1e-6, amplitude=1e-3)


def test_level_crossing_with_a_steep_rise_a_long_tail_and_a_slow_clock():
    """exp(−t/2) − exp(−t/0.6) is above half its peak from 0.22 to 3.02."""
    lag = np.linspace(0, 24, 9600)
    kernel = Sampled(24e-3, np.exp(-lag / 2) - np.exp(-lag / 0.6))
    machine = Machine([Channel(kernel, LevelCrossing(0.03))], clock_error=-130e-6)
    known, truth = (
        stream(count, (16, 22), sizes=sizes, seed=count, scale=1e-3)
        for count, sizes in ((32, (1, 3)), (10, (1.2, 2.8)))
    )
    fitted = calibrate(heard(machine, known), known, encoder="level-crossing")
    assert fitted.machine.time_scale == pytest.approx(2.8e-3, rel=0.05)
    assert_recovered(decode(heard(machine, truth), *fitted.setup()), truth, time=1e-6, amplitude=1e-3)


def test_the_clocks_error_is_measured_and_removed():
    machine = board(clock_error=-2021e-6)
    fitted = calibrate(heard(machine, KNOWN), KNOWN)
    assert fitted.machine.clock_error == pytest.approx(-2021e-6, abs=0.2e-6)
    assert rms(errors(fitted, machine)[0]) < 2e-4


def test_the_clocks_deviation_counts_the_generators_jitter():
    """A line through points that scatter by σ has a slope that is known to σ/√Σ(t − t̄)²."""
    jitter = 1e-7
    played = replace(KNOWN, time=KNOWN.time + np.random.default_rng(0).normal(0, jitter, len(KNOWN)))
    stated = calibrate(heard(board(clock_error=-2021e-6), played), KNOWN).machine.validity.clock_std
    assert 0.5 < stated * np.linalg.norm(KNOWN.time - KNOWN.time.mean()) / jitter < 2


def test_an_offset_between_the_clocks_is_found_and_told():
    spikes = heard(board(), KNOWN, shift=12.345)
    fitted = calibrate(spikes, KNOWN)
    assert fitted.quality.clock_offset == pytest.approx(12.345, abs=3e-5)
    assert "the board's clock read about 12.345" in fitted.quality.warnings[0]
    assert np.std(errors(fitted, board())[0]) < 2e-4
    assert rms(errors(calibrate(spikes, KNOWN, clock_offset=12.345), board())[0]) < 2e-4


def test_an_oscilloscope_trace_makes_do_with_few_events():
    known, lag = Events(KNOWN.time[:5], [2, -4.5, 3, 4, -2.5]), np.linspace(-1, 6, 2000)
    trace = 0.3 + 2 * SHAPES["bump"][0](np.maximum(lag, 0)) + np.random.default_rng(0).normal(0, 0.005, 2000)
    with pytest.raises(InputError, match="too few known events: 5"):
        calibrate(heard(board(), known), known)
    fitted = calibrate(heard(board(), known), known, impulse=Waveform(0.2 + lag * 1e-3, trace))
    time, amplitude = errors(fitted, board())
    assert rms(time) < 2e-4 and rms(amplitude) < 5e-4


def test_clipped_events_are_left_out_and_larger_ones_flagged():
    def played(events):
        return heard(board(), Events(events.time, np.clip(events.amplitude, -3.8, 3.8)))

    fitted = calibrate(played(KNOWN), KNOWN)
    assert "clips from an amplitude of about 3." in fitted.quality.warnings[0]
    found = decode(played(Events([0.005, 0.01, 0.015], [3.0, 4.4, -3.0])), *fitted.setup())
    assert list(found.status) == ["ok", "out-of-range", "ok"]


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (pulses(12, 1), "too few for full accuracy"),
        (pulses(30, 1, sizes=(3, 3)), "too alike"),
        (Events(KNOWN.time, np.abs(KNOWN.amplitude)), "one sign"),
    ],
)
def test_poor_known_events_are_named(known, message):
    assert message in " ".join(calibrate(heard(board(), known), known).quality.warnings)


def test_an_event_missing_from_the_list_is_named_and_does_no_harm():
    fitted = calibrate(
        heard(board(), KNOWN), Events(np.delete(KNOWN.time, 20), np.delete(KNOWN.amplitude, 20))
    )
    assert f"{KNOWN.time[19]:.6g}" in fitted.quality.warnings[0]
    assert rms(errors(fitted, board())[0]) < 2e-4


@pytest.mark.parametrize(
    "wrong",
    [pulses(48, 2), Events(KNOWN.time * 1e3, KNOWN.amplitude), Events(KNOWN.time, KNOWN.amplitude[::-1])],
    ids=["other events", "milliseconds", "other amplitudes"],
)
def test_events_that_did_not_cause_the_spikes_are_refused(wrong):
    with pytest.raises(InputError, match="don't belong to these spikes"):
        calibrate(heard(board(), KNOWN), wrong)


@pytest.mark.parametrize(("stretch", "status"), [(1.003, "ok"), (1.04, "misfit")])
def test_a_drifted_board_is_followed_until_that_is_no_longer_safe(calibration, stretch, status):
    channel, truth = board().channels[0], pulses(10, 5, sizes=(2.2, 4))
    kernel = Sampled(channel.kernel.support * stretch, np.array(channel.kernel.samples) / stretch)
    found = decode(heard(Machine([replace(channel, kernel=kernel)]), truth), *calibration.setup())
    assert list(found.status) == [status] * 10
    assert (np.abs(found.time - truth.time) < 5 * found.time_std)[found.status == "ok"].all()


@pytest.mark.parametrize("mains", [49.9, 60.08])
def test_hum_drift_and_faulty_spikes_are_set_apart_from_the_machine(mains):
    rough = Board(hum=(4e-3, 4e-3), mains=mains, offset=(5e-3, 8e-3), doubled=0.01, missed=0.01)
    known = events_for(rough, 48, seed=3, sizes=(1.9, 4.8))
    spikes, whole = spikes_of(rough, known, 3), spikes_of(replace(rough, doubled=0, missed=0), known, 3)
    fitted = calibrate(spikes, known)
    found = fitted.quality.conditions
    doubled = int((np.diff(spikes.time) < 2e-6).sum())
    assert (found.doubled_spikes, found.missed_spikes) == (doubled, len(whole) + doubled - len(spikes))
    assert found.hum_frequency == pytest.approx(mains, abs=0.03)
    assert found.hum / found.offset == pytest.approx(4 * np.hypot(1, 0.3) / 3, rel=0.15)
    assert fitted.quality.held_out_time_rms < 2e-7 and not fitted.quality.warnings


def test_distortion_is_measured_and_undone():
    bent = Board(distortion=5e-3)
    fitted, truth = calibrated(bent, seed=2), events_for(bent, 60, seed=2)
    found = decode(spikes_of(bent, truth, 2), *fitted.setup())
    # The board's threshold is 1/16 V·T, and its cubic term is given at 2 V.
    assert fitted.machine.channels[0].distortion[1] == pytest.approx(5e-3 / 4 / 16e3**2, rel=0.15)
    assert rms(found.amplitude / truth.amplitude - 1) < 2.5e-4
    played = decode(stamped(fire(fitted.machine, truth), 62.5e-9), fitted.machine)
    assert rms(played.amplitude / truth.amplitude - 1) < 2.5e-4


def test_a_signal_of_another_shape_than_the_known_events_is_refused(calibration):
    narrow, wide = (Signal("pulses", pulse=Pulse("cos2", width)) for width in (1e-5, 1e-4))
    with pytest.raises(InputError, match="calibrate with a known signal of the same shape"):
        replace(calibration, signal=narrow).setup(wide)
