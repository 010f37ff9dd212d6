"""`design --from` and `run`, on recordings that are made here."""

from dataclasses import replace

import numpy as np
import pytest

from temloop import (
    Events,
    InputError,
    decode,
    decode_file,
    design_from_file,
    encode,
    read_events,
    run_scenario,
    score,
)
from temloop.bench import pieces, stimulus
from temloop.design.survey import survey
from temloop.report.summary import verdict
from temloop.scenario import parse_scenario
from tests.host.recordings import KINDS, recording

RANDOM = np.random.default_rng(4)
TIME = np.arange(4000) / 500
PEAKS, SIZES = 0.5 + 0.6 * np.arange(12) + RANDOM.uniform(0, 0.2, 12), RANDOM.uniform(30, 60, 12)
BASELINE = 900 + 3 * np.sin(2 * TIME) + RANDOM.normal(0, 0.3, len(TIME))
PULSES = BASELINE - np.exp(-0.5 * ((TIME[:, None] - PEAKS) / 0.012) ** 2) @ SIZES
# They end far from where they began.
SIGNS = np.array([1, -1] * 3 + [1] * 6)
STEPS = BASELINE + (1 + np.tanh((TIME[:, None] - PEAKS) / 0.004)) / 2 @ (SIZES * SIGNS)


def saved(folder, time, value):
    np.savetxt(
        folder / "in.csv", np.column_stack([time, value]), delimiter=",", header="time,value", comments=""
    )
    return folder / "in.csv"


@pytest.mark.parametrize(
    ("kind", "value", "signs", "is_long"), [("pulses", PULSES, -1, True), ("steps", STEPS, SIGNS, False)]
)
def test_events_come_back_in_the_files_own_time_and_unit(tmp_path, monkeypatch, kind, value, signs, is_long):
    if is_long:
        monkeypatch.setattr(stimulus, "LONG_IN_T", 100)
        monkeypatch.setattr(pieces, "PIECE_IN_T", 100)
    scenario, stages = parse_scenario(design_from_file(saved(tmp_path, 100 + TIME, value), kind)), []
    scenario = scenario.with_values({"calibration.count": 24})
    result = run_scenario(
        scenario, tmp_path / "out", uniform=False, progress=lambda stage, done: stages.append(stage)
    )
    assert (stages.count("Playing the recording") > 2) == is_long
    assert "The samples themselves show 12: the machine lost none, and added none" in verdict(result)
    assert result.events.status.tolist() == ["ok"] * 12
    assert result.traces["input"].time[0] < result.events.time[0] < result.traces["input"].time[-1]
    # The calibration has the board's noise, far below the recording's, and alone decodes the capture.
    assert result.calibration.quality.held_out_amplitude_rms < 1e-3
    again = decode_file(tmp_path / "out" / "capture.bin", calibration=tmp_path / "out" / "calibration.json")
    assert np.concatenate([each.time for each in again]) == pytest.approx(result.events.time, abs=1e-9)
    found = read_events(tmp_path / "out" / "file-events.csv")
    assert found.time == pytest.approx(100 + PEAKS, abs=0.005)  # within the edge
    assert found.amplitude == pytest.approx(signs * SIZES, rel=0.06)


def test_a_recording_of_months_is_played_within_a_day(tmp_path):
    scenario = parse_scenario(design_from_file(saved(tmp_path, 1e6 * TIME, PULSES), "pulses"))
    assert scenario.stimulus.recording.stretch == 0.01


def test_a_long_edge_and_a_lobe_after_it_make_one_event():
    shape = np.interp(TIME[:, None] - PEAKS, [-0.024, 0, 0.006, 0.016], [0, 1, -0.25, 0])
    found = survey(BASELINE + shape @ SIZES, "pulses").events
    assert found.places / 500 == pytest.approx(PEAKS, abs=0.003)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_shapes_are_learned_alike_in_any_unit(unit):
    value = recording("two shapes").value
    plain, scaled = survey(value, "pulses"), survey(unit * value, "pulses")
    assert len(scaled.signal.pulses) == 2 and scaled.events.shapes.tolist() == plain.events.shapes.tolist()


def test_close_steps_in_noise_get_a_filter_that_keeps_them_apart():
    random, time = np.random.default_rng(3), np.arange(1300)
    jumps = 30 + np.cumsum(10 + random.exponential(22, 34))
    value = (time[:, None] - jumps + 0.5).clip(0, 1) @ np.tile([1, -1], 17) + random.normal(0, 0.09, 1300)
    assert survey(value, "steps").events.places == pytest.approx(jumps, abs=1)


def test_steps_far_below_the_largest_are_found():
    sizes = np.array([150, 2000, -2000, 400, 1800, -150, -1800, 600, 500, -600, -400, -500])
    value = (TIME[:, None] > PEAKS) @ sizes + np.random.default_rng(0).normal(0, 4, len(TIME))
    assert survey(value, "steps").events.sizes == pytest.approx(sizes, rel=0.1)


def test_flat_pulses_of_any_length_are_steps():
    random, time = np.random.default_rng(0), np.arange(30_000)
    starts, lengths = 800 * np.arange(1, 35) + random.uniform(0, 300, 34), 50 * random.lognormal(0, 0.3, 34)
    edges = np.tanh((time[:, None] - starts) / 2) - np.tanh((time[:, None] - starts - lengths) / 2)
    value = edges.sum(axis=1) / 2 + random.normal(0, 0.05, len(time))
    with pytest.raises(InputError, match="Try --kind steps"):
        survey(value, "pulses")
    assert survey(value, "steps").events.places == pytest.approx(np.sort([*starts, *starts + lengths]), abs=1)


def test_noise_alone_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"in\.csv: has no events that stand out"):
        design_from_file(saved(tmp_path, TIME, RANDOM.normal(size=len(TIME))), "pulses")


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_pulse_needs_no_tuning(tmp_path, kind):
    made = recording(kind)
    scenario = parse_scenario(
        design_from_file(saved(tmp_path, np.arange(len(made.value)), made.value), "pulses")
    )
    played = stimulus.draw_stimulus(scenario, seed=0).played
    spikes = encode(scenario.machine, scenario.signal, played.waveform)
    found = decode(spikes, scenario.machine, scenario.signal)
    found = replace(found, time=played.file_time(found.time), amplitude=found.amplitude / played.cut.gain)
    result = score(found, Events(made.peaks, made.sizes), within=6)
    # Two pulses that come at random may be too close to split.
    assert result.missed <= KINDS[kind][2] and result.flagged <= 4
    assert "ok" not in np.delete(found.status, result.decoded_index) and result.invented <= KINDS[kind][2]
    assert np.median(np.abs(result.amplitude_errors)) < 0.08 and len(spikes) < 100 * len(made.peaks)


def test_events_that_a_coarse_machine_loses_are_counted_with_no_truth(tmp_path):
    sizes = np.where(np.arange(12) % 4 == 1, 8, SIZES)
    value = BASELINE + np.exp(-0.5 * ((TIME[:, None] - PEAKS) / 0.012) ** 2) @ sizes
    scenario = parse_scenario(design_from_file(saved(tmp_path, TIME, value), "pulses"))
    coarse = {
        "machine.threshold": 3 * scenario.machine.channels[0].trigger.level,
        "calibration.amplitude": [1, 2.5],
    }
    result = run_scenario(scenario.with_values(coarse | {"calibration.count": 20}), uniform=False)
    assert "The samples themselves show 12: the machine lost 3, and added none" in verdict(result)
    assert verdict(result).startswith("Failed")
    doubtful = replace(result.in_samples, status=np.full(len(result.in_samples), "uncertain"))
    assert not verdict(replace(result, in_samples=doubtful)).startswith("Failed")


def test_second_returns_among_steady_pulses_are_no_parts_of_them():
    peaks = np.sort(np.concatenate([PEAKS, PEAKS[::3] + 0.1]))
    sizes = np.where(np.isin(peaks, PEAKS), 50, 18)
    found = survey(BASELINE + np.exp(-0.5 * ((TIME[:, None] - peaks) / 0.012) ** 2) @ sizes, "pulses")
    assert found.events.places / 500 == pytest.approx(peaks, abs=0.003) and found.signal.least_spacing < 50
