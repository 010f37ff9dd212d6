"""What `temloop design` prints has worked, and so has what it advises."""

import json
import re
import time
from dataclasses import replace

import pytest

from temloop import Pulse, Signal, design_for_waveform
from temloop.bench.board import build_circuit
from temloop.bench.forecast import forecast, screen
from temloop.bench.rules import lacks_parts
from temloop.calibration import Calibration, Quality
from temloop.calibration.deadline import check_deadline
from temloop.commands import design
from temloop.design.proposals import for_bursts, louder, proposals, small_changes
from temloop.design.requirements import Requirements
from temloop.model.errors import InputError
from temloop.scenario import load_scenario, parse_scenario
from temloop.scenario.mcu import McuSettings

AUDIO = "design", "--kind", "bandlimited", "--bandwidth", "20k", "--encoder", "sigma-delta"


def test_a_refusal_names_the_limit_and_a_change_whose_forecast_holds(temloop, tmp_path):
    code, printed, told = temloop(*AUDIO, "--profile", "atmega328p")
    assert (code, printed) == (2, "") and "the atmega328p needs" in told
    code, printed, _ = temloop(*AUDIO, *told.partition("It works with")[2].split())
    (tmp_path / "mine.toml").write_text(printed)
    assert temloop("run", tmp_path / "mine.toml", "--engine", "model", "--seed", 5, "--out", tmp_path)[0] == 0
    found = json.loads((tmp_path / "summary.json").read_text())["waveform"]["signal_to_error_db"]
    assert float(re.search(r"ratio of (\S+) dB", printed)[1]) == pytest.approx(found, abs=3)


def test_a_signal_under_the_hum_does_not_pass():
    """20 µV of hum is 14 µV rms, and so is noise that peaks at 50 µV."""
    fault = screen(parse_scenario(design_for_waveform(100, 50e-6)))
    assert abs(float(re.search(r"only (\S+) dB", fault)[1])) < 3


PHOTOMULTIPLIER = Requirements(
    least_amplitude=0.02,
    most_amplitude=0.2,
    least_spacing=500e-6,
    signal=Signal("pulses", pulse=Pulse("gaussian", 200e-9)),
    board=McuSettings(profile="stm32f4"),
)


def test_a_board_whose_noise_fires_it_between_the_events_does_not_pass():
    """Its short test passes, but a whole run fails at four seeds of eight."""
    assert "hum and noise" in forecast(parse_scenario(next(proposals(PHOTOMULTIPLIER)))).fault


def test_a_board_whose_hum_is_as_large_as_its_events_calibrates_and_works():
    """Its first fit, with no hum, collapses. At this seed one rival also stands in for several events."""
    faint = Requirements(
        least_amplitude=0.00582,
        most_amplitude=0.0273,
        least_spacing=0.0291,
        signal=Signal("pulses", pulse=Pulse("cos2", 2.94e-6)),
        board=McuSettings(profile="atmega328p"),
        encoder="sigma-delta",
    )
    found = forecast(parse_scenario(next(proposals(faint))).with_values({"seed": 2}))
    assert found.figures.startswith("all 12 events found, 0 flagged") and not found.fault


@pytest.mark.parametrize(("error", "fault"), [(0.024, ""), (0.026, "amplitudes are 2.6 % off")])
def test_the_known_events_must_be_within_half_of_the_5_percent_that_works(monkeypatch, error, fault):
    scenario = load_scenario("paper-stream")
    known = Calibration(scenario.machine, Quality(events=24, spikes=1000, held_out_amplitude_rms=error))
    monkeypatch.setattr("temloop.bench.forecast.calibrate_from", lambda *_: known)
    assert forecast(scenario).fault.removeprefix("the known events' ") == fault


def test_a_slow_board_is_screened_with_the_doubt_that_its_film_capacitors_bring():
    slow = Signal("pulses", pulse=Pulse("gaussian", 0.04))
    wanted = Requirements(least_amplitude=0.15, most_amplitude=1.8, least_spacing=1.5, signal=slow)
    assert not screen(parse_scenario(next(proposals(wanted))).with_values({"circuit.tolerance": "5%"}))


def test_a_gain_is_suggested_only_within_a_boards_volts():
    quiet = replace(PHOTOMULTIPLIER, least_amplitude=2e-4, most_amplitude=4e-4)
    assert [words for words, _ in louder(quiet)] == ["--amplitude 0.02 0.04"]
    assert not list(louder(PHOTOMULTIPLIER))


def test_pulses_too_wide_for_any_board_are_narrowed_by_steps():
    wide = replace(PHOTOMULTIPLIER, least_spacing=30.0, signal=Signal("pulses", pulse=Pulse("gaussian", 2.0)))
    changes = [changed for words, changed in small_changes(wide) if "width" in words]
    assert [changed.signal.pulse.width for changed in changes] == [0.6, 0.2, 0.02]
    first = parse_scenario(next(proposals(changes[-1]))).with_values({"circuit.tolerance": "5%"})
    assert not lacks_parts(build_circuit(first, seed=0))


def test_bursts_are_offered_their_channels_before_they_are_dropped():
    triples = replace(PHOTOMULTIPLIER.signal, burst_size=3, burst_span=1e-4)
    wanted = replace(PHOTOMULTIPLIER, signal=triples, board=McuSettings(), most_channels=2)
    assert [words for words, _ in for_bursts(wanted)] == ["--channels 3", "--burst-size 1 --burst-span 0"]


def test_another_encoder_is_taken_if_none_was_named(temloop):
    wide = "design", "--kind", "pulses", "--pulse-width", "5us", "--amplitude", "5m", "1", "--spacing", "300u"
    code, printed, told = temloop(*wide, "--profile", "stm32f4")
    assert code == 0 and 'encoder = "sigma-delta"' in printed and "all 12 events found" in printed
    assert "this design has --encoder sigma-delta" in told


def test_after_a_proposal_has_failed_no_calibration_outlasts_its_time(monkeypatch):
    def endless(scenario):
        check_deadline()
        raise AssertionError("it had no deadline")

    monkeypatch.setattr(design, "CALIBRATED_UNTIL", 0.2)
    monkeypatch.setattr(design, "forecast", endless)
    monkeypatch.setattr(design, "_way_forward", lambda *_: "")

    def promising(wanted, faults, **_):
        faults.append("the first one clips")
        started = time.process_time()
        while time.process_time() < started + 0.2:
            pass
        yield "", None

    monkeypatch.setattr(design, "_promising", promising)
    with pytest.raises(InputError, match="the first one clips"):
        design.verified_design(PHOTOMULTIPLIER, any_encoder=False, warn=print)


def test_a_waveform_s_least_amplitude_is_answered(temloop):
    code, _, told = temloop(*AUDIO, "--amplitude", 0.1, 1, "--unchecked")
    assert code == 0 and "20 dB lower" in told
