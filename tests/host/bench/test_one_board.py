"""The drawn board as the model, the rules check and ngspice all see it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from temloop import (
    Events,
    InputError,
    Pulse,
    Signal,
    Waveform,
    example_names,
    export_netlist,
    load_scenario,
    run_scenario,
)
from temloop.bench.advice import circuit_warnings
from temloop.bench.board import build_circuit, on_the_bench
from temloop.bench.disturbance import noise_of_parts
from temloop.bench.drawn import drawn_machine
from temloop.bench.engines import Modelled, board_for, play
from temloop.bench.rules import broken_rules
from temloop.bench.spice import simulate
from temloop.bench.stimulus import draw_stimulus
from temloop.design.proposals import WaveformRequirements, proposals
from temloop.design.recorded import design_for_waveform
from temloop.design.requirements import Requirements
from temloop.report.summary import verdict, what_to_improve
from temloop.scenario import parse_scenario
from temloop.scenario.mcu import McuSettings

ONE_POLE = ".subckt mine in out\nR1 in out 1k\nC1 out 0 0.5u\n{more}.ends\n"


def starter(**values):
    return load_scenario("starter").with_values({"engine": "model"} | values)


def rules(scenario):
    return list(broken_rules(scenario, build_circuit(scenario, seed=0)))


def in_both_engines(scenario, *sizes):
    scenario = scenario.with_values({"circuit.noise": False})
    stimulus = draw_stimulus(scenario, seed=0, events=Events(1e-3 + 4e-3 * np.arange(len(sizes)), sizes))
    circuit = build_circuit(scenario, seed=1)
    return [play(scenario, stimulus, each) for each in (Modelled(circuit), circuit)]


@pytest.mark.parametrize("name", [name for name in example_names() if load_scenario(name).is_real])
def test_the_examples_keep_the_rules(name):
    assert rules(load_scenario(name)) == []


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"circuit.logic": 3.3}, "circuit.logic is 3.3 V, and the atmega328p's pins take 5 V"),
        ({"circuit.supply": 3.3}, "above the switches' supply of 3.3 V"),
        ({"machine.threshold": 3e-13, "stimulus.spacing": ["2.5ms", "3ms"]}, "the atmega328p takes 15,800"),
        ({"machine.threshold": 5e-14}, "the atmega328p needs 1.2e-05 s for each"),
        ({"board.baud": 115200}, "board.baud is 115,200"),
        ({"circuit.tolerance": "0.01%"}, "the catalogue has no"),
        ({"surroundings.source_drift": 0.2}, r"no room within ±4.8 V"),
    ],
)
def test_a_broken_rule_is_named(values, words):
    assert any(words in sentence for sentence in rules(starter(**values)))


def test_both_engines_fire_alike_on_a_trimmed_board_with_3_3_volt_logic():
    scenario = starter(**{"board.profile": "rp2040"})
    model, circuit = (each.spikes for each in in_both_engines(scenario, 4.0, -2.0))
    assert build_circuit(scenario, seed=1).build.logic == 3.3
    assert model.polarity.tolist() == circuit.polarity.tolist() and len(model) > 30
    assert np.median(np.abs(model.time - circuit.time)) < 2e-6


def test_the_model_loses_what_the_rails_take():
    model, circuit = in_both_engines(starter(), 14.0)
    assert model.clipping[0].part == circuit.clipping[0].part == "ch0.gain1.U1"
    linear = 14 * 10e-6 / (1500 * 2000) / 5e-13
    assert (
        len(model.spikes) == pytest.approx(len(circuit.spikes), abs=2) and len(model.spikes) < 0.85 * linear
    )


def test_a_small_signal_meets_a_real_amplifiers_noise():
    """At best that of the op-amp's 4.6 nV/√Hz and the 1 kΩ before it, whatever the signal's size."""
    small = starter(
        **{"stimulus.amplitude": [2e-3, 4.5e-3], "machine.threshold": 5e-16, "surroundings": None}
    )
    circuit = build_circuit(small, seed=0)
    assert circuit.input_scale == 1 and any("input_amplifier" in block.name for block in circuit.blocks)
    assert 1 < noise_of_parts(circuit).input / (np.hypot(4.6e-9, 4.07e-9) / np.sqrt(2)) < 2


@pytest.mark.parametrize("encoder", ["sigma-delta", "crossing"])
def test_the_budget_of_a_board_with_no_filter_adds_up_to_its_error(encoder):
    wanted = WaveformRequirements(bandwidth=100.0, most_amplitude=1.0, encoder=encoder, board=McuSettings())
    scenario = parse_scenario(next(proposals(wanted))).with_values({"engine": "model"})
    result = run_scenario(scenario, uniform=False)
    budget = np.linalg.norm([cause.errors.amplitude for cause in result.budget.causes.values()])
    assert 0.5 < budget / (np.std(result.error) / np.std(result.truth.value)) < 2


def test_the_budget_names_a_bias_that_warming_has_moved():
    result = run_scenario(
        parse_scenario(design_for_waveform(3400, board=McuSettings(profile="stm32f4"))).with_values(
            {"engine": "model", "seed": 7, "stimulus.duration": "20ms", "calibration.duration": "30ms"}
        ),
        uniform=False,
    )
    share = result.budget.causes["temperature"].errors.amplitude
    assert share == pytest.approx(abs(np.mean(result.error)) / np.std(result.truth.value), rel=0.3)
    assert "is the temperature. To improve it" in what_to_improve(result)


def test_the_budget_names_a_held_level_that_creeps():
    slow = parse_scenario(design_for_waveform(40, encoder="level-crossing"))
    result = run_scenario(slow.with_values({"engine": "model", "calibration.duration": "2s"}), uniform=False)
    assert result.measured.amplitude == pytest.approx(result.budget.total.amplitude, rel=0.3)
    assert "is the creep of the level. To improve it" in what_to_improve(result)


def test_the_budget_blames_few_spikes_on_nothing_else():
    slow = parse_scenario(design_for_waveform(40, encoder="level-crossing"))
    values = {
        "engine": "model",
        "machine.step": 0.04,
        "stimulus.amplitude": 0.12,
        "calibration.amplitude": 1.0,
        "calibration.duration": "2s",
    }
    causes = run_scenario(slow.with_values(values), uniform=False).budget.causes
    want = causes["want of spikes"].errors.amplitude
    assert max(causes[name].errors.amplitude for name in ("timer", "part noise")) < want / 20


def test_the_page_names_the_users_amplifier_and_leads_with_what_failed(tmp_path):
    values = {"stimulus.amplitude": [2e-3, 4.5e-3], "machine.threshold": 5e-16, "circuit.input_scale": 1000}
    values |= {
        "calibration.count": 16,
        "calibration.amplitude": [3.2e-3, 5e-3],
        "signal.least_amplitude": 3e-3,
    }
    result = run_scenario(starter(**values, surroundings=None), tmp_path, uniform=False)
    assert "Your own amplifier, taken as flawless, at 1000 V a unit" in (tmp_path / "report.html").read_text()
    assert 1 < np.abs(result.traces["ch0.filter"].value).max() < 4.8
    assert verdict(result).startswith(
        f"Failed: {np.sum(np.abs(result.truth.amplitude) < 3e-3)} of 16 events were missed"
    )


def with_filter(tmp_path, more=""):
    (tmp_path / "mine.cir").write_text(ONE_POLE.format(more=more))
    return load_scenario("plain-rc").with_values({"circuit.filter.file": str(tmp_path / "mine.cir")})


def test_the_model_plays_the_users_filter(tmp_path):
    scenario = with_filter(tmp_path)
    board = board_for(scenario, "model", seed=0)
    time = np.linspace(0.1e-3, 3e-3, 20)
    kernel = drawn_machine(scenario.machine, board.circuit).channels[0].kernel.shape()(time)
    assert kernel / kernel[0] == pytest.approx(np.exp(-(time - time[0]) / 0.5e-3), abs=1e-3)
    assert circuit_warnings(scenario, board) == []


def test_the_model_says_that_it_cannot_forecast_a_filter_that_bends(tmp_path):
    scenario = with_filter(tmp_path, "B1 out 0 I = 5m * V(out) * V(out) * V(out)\n")
    assert (
        "can't forecast mine, whose response"
        in circuit_warnings(scenario, board_for(scenario, "model", seed=0))[-1]
    )


def test_a_run_with_no_result_leaves_its_spikes_and_the_cause(tmp_path):
    (tmp_path / "events.csv").write_text("from an earlier run")
    (tmp_path / "summary.json").write_text('{"format": "temloop-summary"}')
    with pytest.raises(InputError, match=r"too few spikes(.|\n)*report.html"):
        run_scenario(starter(**{"machine.threshold": 8e-12}), tmp_path)
    assert "too few spikes" in json.loads((tmp_path / "summary.json").read_text())["failure"]
    assert "Failed: calibration: too few spikes" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "spikes.csv").read_text().count("\n") > 3 and not (tmp_path / "events.csv").exists()


def test_a_slow_board_with_much_gain_starts_at_rest():
    wanted = Requirements(
        signal=Signal("pulses", pulse=Pulse("cos2", 0.08)),
        least_amplitude=5e-4,
        most_amplitude=1.5e-3,
        least_spacing=0.4,
        encoder="level-crossing",
    )
    scenario = parse_scenario(next(proposals(wanted)))
    circuit = on_the_bench(build_circuit(scenario, seed=0), scenario, "test")
    still = simulate(circuit, Waveform(np.array([0, 0.02]), np.zeros(2)))
    assert not still.clipping and not len(still.spikes)


def test_a_resonator_does_not_load_its_input_amplifier_into_clipping():
    scenario = load_scenario("resonator").with_values({"circuit.noise": False, "surroundings": None})
    circuit, rises = build_circuit(scenario, seed=0), []
    for weight in (45e-6, 15e-6):
        stimulus = draw_stimulus(scenario, seed=0, events=Events(np.array([1e-3]), np.array([weight])))
        output = play(scenario, stimulus, circuit, traces=True).traces["ch0.filter"]
        rises.append(np.ptp(np.interp([0.9e-3, 2e-3], output.time, output.value)))
    assert rises[0] / rises[1] == pytest.approx(3, rel=1e-3)


def test_a_signal_of_24_volts_is_never_scaled_down_in_silence(temloop, tmp_path):
    options = ["--kind", "steps", "--amplitude", "22", "26", "--spacing", "10ms", "--profile", "stm32f4"]
    code, text, told = temloop("design", *options)
    assert not code and "a divider of your own, 10 to 1" in told and "input_scale = 0.1" in text
    unstated = starter(**{"stimulus.amplitude": [20, 45], "machine.threshold": 5e-12})
    assert "a divider of your own, 10 to 1" in next(broken_rules(unstated, build_circuit(unstated, seed=0)))
    export_netlist(parse_scenario(text), tmp_path)
    assert "A DIVIDER OF YOUR OWN" in (tmp_path / "schematic.svg").read_text()


def test_a_slow_board_does_not_start_as_if_the_hum_had_stood_still():
    wanted = Requirements(
        signal=Signal("pulses", pulse=Pulse("cos2", 0.08)),
        least_amplitude=5e-4,
        most_amplitude=1.5e-3,
        least_spacing=2.0,
    )
    scenario = parse_scenario(next(proposals(wanted))).with_values({"surroundings": {"hum": 3e-4}})
    circuit = on_the_bench(build_circuit(scenario, seed=0), scenario, "test")
    still = simulate(circuit, Waveform(np.array([0, 0.05]), np.zeros(2)), traces=True)
    # Held steady, that hum would give volts.
    assert np.abs(still.traces["ch0.filter"].value).max() < 0.1


def test_a_board_whose_operating_point_is_not_found_settles_before_the_run():
    scenario = load_scenario("bursts-2ch")
    circuit = on_the_bench(build_circuit(scenario, seed=2), scenario, "test")
    stimulus, still = draw_stimulus(scenario, seed=2), Waveform(np.array([0, 2e-3]), np.zeros(2))
    assert not len(simulate(replace(circuit, span=stimulus.duration), still, seed=stimulus.seed).spikes)


@pytest.mark.parametrize("volts", [0.05, 0.5])
def test_a_pulse_of_a_400th_of_t_neither_slews_nor_clips_the_first_amplifier(volts):
    wanted = Requirements(
        signal=Signal("pulses", pulse=Pulse("cos2", 1e-7)),
        least_amplitude=volts / 5,
        most_amplitude=volts,
        least_spacing=1e-4,
        encoder="sigma-delta",
        board=McuSettings(profile="stm32f4"),
    )
    scenario = parse_scenario(next(proposals(wanted))).with_values({"circuit.noise": False})
    circuit = build_circuit(scenario, seed=0)
    events = Events(np.array([2e-4, 4e-4]), volts * np.array([1, 0.5]))
    played = play(scenario, draw_stimulus(scenario, seed=0, events=events), circuit, traces=True)
    output = played.traces["ch0.filter"]
    whole, half = (np.ptp(output.value[np.abs(output.time - each - 4e-5) < 6e-5]) for each in events.time)
    assert whole / half == pytest.approx(2, rel=0.02) and not played.clipping
