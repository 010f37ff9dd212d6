"""Known events and a known waveform keep one contract, on what a bench really gives."""

import json
from dataclasses import replace

import numpy as np
import pytest

from temloop import (
    DecodedEvents,
    Decoder,
    Events,
    InputError,
    IntegrateAndFire,
    Waveform,
    calibrate,
    decode,
    encode,
    read_calibration,
    read_spikes,
    read_waveform,
    write_calibration,
)
from temloop.calibration.known_events import KnownEvents
from temloop.calibration.screening import unexplained
from temloop.calibration.spline_stages import outline
from temloop.calibration.start import start_channel
from tests.host.calibration.benches import (
    BIAS,
    SIGNAL,
    STEP,
    THRESHOLD,
    TIME,
    biased,
    low_pass,
    noise,
    pulses,
    response,
    sampled,
    stepped,
)
from tests.host.machines import CASES, rms


def tone(size, frequency):
    return size * np.sin(2 * np.pi * frequency * TIME)


def first_fit(spikes, known):
    with np.errstate(all="ignore"):
        return start_channel(spikes, KnownEvents(known, None, None, None), 0, IntegrateAndFire, None).fit


def judged(found, truth):
    """The signal-to-error ratio in dB over the middle, and the share within two deviations."""
    middle = (found.time > np.quantile(truth.time, 0.2)) & (found.time < np.quantile(truth.time, 0.8))
    error = found.value[middle] - np.interp(found.time[middle], truth.time, truth.value)
    return 20 * np.log10(np.std(truth.value) / rms(error)), np.mean(
        np.abs(error) < 2 * found.value_std[middle]
    )


@pytest.mark.parametrize(
    ("board", "level", "added", "least"),
    [
        (lambda x: biased(low_pass(x, 2e-4)), 0.0, 0.0, 68),
        (lambda x: biased(-x, polarity=-1), 2.5, 0.0, 72),
        (lambda x: biased(x + 0.1 * x**2 - 0.1 * x**3), 0.0, 0.0, 60),
        (biased, 0.0, tone(0.02, 50.1) + tone(0.01, 150.3), 72),
        (biased, 0.0, tone(0.1, 217.0), 72),
    ],
    ids=["abrupt", "inverting on a single supply", "bent", "hum", "interference"],
)
def test_a_waveform_comes_back_with_honest_error_bars_and_no_leak(board, level, added, least):
    known, test = noise(1), 0.9 * noise(2)
    fitted = calibrate(board(known + added), sampled(known + level), signal=SIGNAL)
    ratio, covered = judged(decode(board(test), *fitted.setup()), Waveform(TIME, test + level))
    assert ratio > least and covered > 0.85
    assert fitted.machine.channels[0].trigger.leak == 0 and not fitted.quality.warnings


def test_a_transistor_level_oscillator_whose_response_bends():
    folder = CASES / "oscillator"
    fitted = calibrate(read_spikes(folder / "calibration-spikes.csv"), read_waveform(folder / "known.csv"))
    found = decode(read_spikes(folder / "spikes.csv"), *fitted.setup(), rate=400)
    ratio, covered = judged(found, read_waveform(folder / "waveform.csv"))
    assert ratio > 44 and covered > 0.85 and fitted.machine.channels[0].trigger.dead_time == 0


def test_a_tone_gives_a_biased_trigger_no_false_leak_with_events():
    trigger = (
        calibrate(biased(response(pulses(1)) + tone(0.01, 173.0)), pulses(1)).machine.channels[0].trigger
    )
    assert trigger.leak < 0.01 * BIAS / THRESHOLD and trigger.bias == pytest.approx(
        BIAS / THRESHOLD, rel=5e-3
    )


@pytest.mark.parametrize("encoder", ["integrate-and-fire", "level-crossing"])
def test_what_a_reset_leaves_is_measured_undone_and_played_again(encoder):
    def board(events):
        # Steps of the integral are an integrator's thresholds.
        output = response(events) if encoder == "level-crossing" else 300 * STEP * np.cumsum(response(events))
        return stepped(output, 0.02, residue=0.04)

    fitted, truth = calibrate(board(pulses(1)), pulses(1), encoder=encoder), pulses(2)
    trigger = fitted.machine.channels[0].trigger
    assert trigger.residue / trigger.level == pytest.approx(0.04, rel=0.02)
    found = decode(board(truth), *fitted.setup())
    assert set(found.status) == {"ok"} and found.amplitude == pytest.approx(truth.amplitude, rel=1e-3)
    # Without the residue there would be 4 % fewer.
    assert len(encode(*fitted.setup(), truth)) == pytest.approx(len(board(truth)), rel=0.01)


def test_level_crossing_of_a_response_that_stays_is_sent_to_integrate_and_fire():
    known = pulses(1)[:24]
    spikes = stepped(300 * STEP * np.cumsum(response(known)), 0.015)
    with pytest.raises(InputError, match="integrate-and-fire is the same machine"):
        calibrate(spikes, known, encoder="level-crossing")


def test_a_wiggle_where_no_spike_fell_is_not_the_main_lobe():
    known = pulses(1, gaps=(7e-3, 7.2e-3))[:24]
    spikes = stepped(300 * STEP * np.cumsum(response(known)), 0.015)
    fit = first_fit(spikes, known)
    wiggled = fit.guess.coefficients.copy()
    wiggled[-3] = 10 * wiggled.max()
    lag, value = outline(replace(fit, guess=replace(fit.guess, coefficients=wiggled)))
    assert lag[value.argmax()] == pytest.approx(
        STEP * np.abs(response(known[:1])).argmax() - known.time[0], rel=0.1
    )


def test_hum_in_under_two_cycles_is_set_apart_and_is_no_clipping():
    def board(events, hum):
        spikes = biased(response(events, speed=10) + tone(hum, 50.0), THRESHOLD / 10)
        return spikes[spikes.time < 0.03]

    known, truth = (
        replace(each, time=STEP * np.round(each.time / 10 / STEP)) for each in map(pulses, (1, 2))
    )
    fitted = calibrate(board(known, 0.1), known)
    assert fitted.quality.conditions.hum > 0.05 and not fitted.quality.warnings
    assert decode(board(truth, 0.0), *fitted.setup()).amplitude == pytest.approx(truth.amplitude, rel=5e-3)


def test_hum_as_large_as_the_events_is_measured_and_is_no_clipping():
    known = pulses(3)[:24]
    noisy = low_pass(np.random.default_rng(0).normal(size=len(TIME)), 5e-4, 3e-4, 1e-4)
    spikes = biased(response(known) + tone(0.8, 50.1) + 0.02 * noisy / noisy.std())
    quality = calibrate(spikes[spikes.time < 0.16], known).quality
    peak = np.abs(response(known[:1])).max() * np.abs(known.amplitude).mean() / abs(known.amplitude[0])
    assert quality.conditions.hum == pytest.approx(0.8 / peak, rel=0.05)
    assert "picks up interference" in quality.warnings[0]


def test_a_fit_keeps_its_hum_when_the_frequency_is_refined():
    known = pulses(3)[:24]
    spikes = biased(response(known) + tone(0.8, 50.1))
    fit = first_fit(spikes[spikes.time < 0.16], known)
    # Over 0.16 s, a step of 0.02 Hz turns the phase by 0.02 rad.
    assert unexplained(fit.with_surroundings(replace(fit.problem.surroundings, mains=50.12))) < 0.05


def test_slow_noise_is_not_taken_for_a_tail():
    known, slow = pulses(1)[:24], low_pass(np.random.default_rng(0).normal(size=len(TIME)), 2e-3)
    spikes = biased(response(known) + 0.01 * slow / slow.std())
    kernel = calibrate(spikes[spikes.time < 0.16], known).machine.channels[0].kernel.shape()
    # The three poles have passed 95 % of their area at 2.04 ms.
    assert kernel.time_of_fraction(0.95) == pytest.approx(2.04e-3, rel=0.2)


def test_clipped_events_cast_no_doubt_on_the_others():
    def board(events):
        return stepped(300 * STEP * np.cumsum(response(events).clip(-0.85, 0.85)), 0.015)

    fitted = calibrate(board(pulses(1)), pulses(1))
    assert "the board clips" in fitted.quality.warnings[0]
    truth = Events(6e-3 * np.arange(1, 7), [1.1, -1.05, 0.6, -0.55, 0.65, 0.7])
    found = decode(board(truth), *fitted.setup())
    assert "ok" not in found.status[:-4] and found.status[-4:].tolist() == ["ok"] * 4
    assert found.amplitude[-4:] == pytest.approx(truth.amplitude[2:], rel=1e-3)
    assert found.amplitude_std[-4:].max() < 5e-3


CHIRP = 0.8 * np.sin(2 * np.pi * 240 * TIME**2 / TIME[-1])
KNOWN, EVEN = pulses(1), pulses(1, (1, 1), (5e-3, 5e-3), (1,))


@pytest.mark.parametrize(
    ("spikes", "known", "cause"),
    [
        (biased(noise(1), 3e-3), sampled(noise(1)), "too few spikes: .* Nyquist rate"),
        (biased(noise(1).clip(-0.2, 0.2)), sampled(noise(1)), "the board clips"),
        (biased(noise(1), lost=0.15), sampled(noise(1)), r"spikes were lost, about 1\d%"),
        (biased(noise(1), polarity=[1, -1]), sampled(noise(1)), "only one edge is a spike"),
        (biased(tone(1, 300.0)), sampled(tone(1, 300.0)), "of the band up to 500 Hz empty"),
        (biased(CHIRP), sampled(CHIRP), "is a sweep"),
        (biased(noise(2)), sampled(noise(1)), "doesn't belong to these spikes"),
        (biased(response(KNOWN), 2e-2), KNOWN, "too few spikes"),
        (biased(response(KNOWN).clip(-0.2, 0.2)), KNOWN, "the board clips"),
        (biased(response(KNOWN), lost=0.4), KNOWN, "spikes were lost"),
        (biased(response(EVEN[:20]))[:550], EVEN[:20], "all equal and evenly spaced"),
        (biased(response(pulses(2))), KNOWN, "don't belong to these spikes"),
    ],
)
def test_a_poor_or_useless_calibration_is_told_with_its_cause(spikes, known, cause):
    with pytest.raises(InputError, match=cause) as told:
        raise InputError(" ".join(calibrate(spikes, known, signal=SIGNAL).quality.warnings))
    assert ("belong" in str(told.value)) == ("belong" in cause)


@pytest.mark.parametrize(("gaps", "overlap"), [((5e-3, 7e-3), False), ((0.9e-3, 2e-3), True)])
def test_known_events_that_overlap_are_a_cause_to_try_first(gaps, overlap):
    """The three poles have passed 95 % of their area at 2.04 ms."""
    known = pulses(1, gaps=gaps)[:16]
    fit = first_fit(biased(response(known)), known)
    assert ("space them over" in KnownEvents(known, None, None, None).beyond_the_basis(fit)) == overlap


def test_a_generator_that_steps_its_amplitude_at_a_steady_rate_will_do():
    known = Events(EVEN.time, np.abs(KNOWN.amplitude[: len(EVEN)]))
    quality = calibrate(biased(response(known)), known).quality
    assert quality.held_out_amplitude_rms < 1e-3 and not quality.clock_offset


def test_samples_past_where_the_board_clips_are_warned_of():
    fitted = calibrate(biased(noise(1).clip(max=0.55)), sampled(noise(1)), signal=SIGNAL)
    assert "the board clips from an amplitude of about 0.5" in fitted.quality.warnings[0]
    small = decode(biased(0.5 * noise(2)), *fitted.setup())
    assert judged(small, Waveform(TIME, 0.5 * noise(2)))[1] > 0.85 and np.median(small.value_std) < 1e-4
    for size, count in ((0.45, 0), (0.9, 1)):
        decoder = Decoder(*fitted.setup())
        decoder.feed(biased((size * noise(2) * np.sin(np.pi * TIME / TIME[-1])).clip(max=0.55)))
        assert len([each for each in decoder.warnings if "swing further" in each]) == count


def test_peaks_that_bend_more_than_can_be_undone_get_wide_error_bars():
    """The cubic takes a quarter of the output and the bias from about 0.9 below zero."""

    def board(value):
        return biased(value + 0.4 * value**3)

    test = 1.1 * noise(2)
    decoder = Decoder(*calibrate(board(0.8 * noise(1)), sampled(0.8 * noise(1)), signal=SIGNAL).setup())
    found = decoder.feed(board(test))
    error = np.abs(found.value - np.interp(found.time, TIME, test)) / found.value_std
    assert error[50:].max() < 6 and "bends more than can be undone" in decoder.warnings[0]


def test_an_oscilloscopes_noise_is_no_part_of_the_known_band():
    known = sampled(noise(1) + np.random.default_rng(0).normal(0, 4e-3, len(TIME)))
    fitted = calibrate(biased(noise(1)), known)
    assert fitted.signal.bandwidth == pytest.approx(480, rel=0.03)
    assert "the noise of its recording" in fitted.quality.warnings[0]
    assert judged(decode(biased(noise(2)), *fitted.setup()), Waveform(TIME, noise(2)))[0] > 45


def test_the_covariance_and_the_input_level_are_saved(tmp_path):
    fitted = calibrate(biased(noise(1)), sampled(noise(1) + 2.5), signal=SIGNAL)
    write_calibration(tmp_path / "board.json", fitted)
    assert json.loads((tmp_path / "board.json").read_text())["version"] == 3
    assert read_calibration(tmp_path / "board.json").machine == fitted.machine
    assert fitted.machine.channels[0].kernel_errors and fitted.machine.input_level == pytest.approx(
        2.5, abs=0.05
    )


def test_an_error_of_gain_in_the_covariance_widens_a_waveforms_error_bars_by_its_share():
    machine, signal = calibrate(biased(noise(1)), sampled(noise(1)), signal=SIGNAL).setup()
    channel = machine.channels[0]
    doubted = replace(channel, kernel_errors=(tuple(0.05 * np.array(channel.kernel.coefficients)),))
    found = decode(biased(noise(2)), replace(machine, channels=[doubted]), signal)
    middle = (found.time > 0.05) & (found.time < 0.25)
    assert found.value_std[middle] == pytest.approx(0.05 * np.abs(found.value[middle]), abs=2e-4)


def test_events_in_an_unseen_tail_have_error_bars_that_cover():
    folder = CASES / "ringing"
    known, truth = (
        Events(*np.loadtxt(folder / name, delimiter=",", skiprows=1).T) for name in ("known.csv", "truth.csv")
    )
    fitted = calibrate(read_spikes(folder / "calibration-spikes.csv"), known)
    decoder = Decoder(*fitted.setup())
    found = DecodedEvents.join([decoder.feed(read_spikes(folder / "spikes.csv")), decoder.finish()])
    assert any("which the calibration hardly saw" in each for each in decoder.warnings)
    nearest = np.abs(found.time[:, None] - truth.time).argmin(axis=1)
    errors = (
        (found.time - truth.time[nearest]) / found.time_std,
        (found.amplitude - truth.amplitude[nearest]) / found.amplitude_std,
    )
    wrong = (np.abs(errors) > 6).any(axis=0) & (found.status == "ok")
    assert wrong.sum() <= 2 and (found.status == "ok").sum() > len(truth) / 4
    assert (np.abs(errors)[:, found.status == "ok"] < 2).mean(axis=1).min() > 0.9


def test_a_bend_before_a_level_crossing_trigger_is_undone_and_played_again():
    known, test = (noise(seed) * np.sin(np.pi * TIME / TIME[-1]) ** 2 for seed in (1, 2))
    heard = [stepped(x + 0.05 * x**2 - 0.05 * x**3) for x in (known, test)]
    fitted = calibrate(heard[0], sampled(known), signal=SIGNAL, encoder="level-crossing")
    for spikes in (heard[1], encode(*fitted.setup(), sampled(test))):
        assert judged(decode(spikes, *fitted.setup(), rate=25_000), Waveform(TIME, test))[0] > 55


def test_a_version_2_calibration_on_a_waveform_opens_whole_and_decodes(tmp_path):
    sample = CASES.with_name("samples") / "calibration-v2-waveform.json"
    write_calibration(tmp_path / "again.json", saved := read_calibration(sample))
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(sample.read_text())
    assert judged(decode(biased(low_pass(noise(2), 2e-4)), *saved.setup()), Waveform(TIME, noise(2)))[0] > 60
