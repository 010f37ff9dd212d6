"""The model of a drawn board, against closed forms and ngspice."""

import json
from dataclasses import replace

import numpy as np
import pytest

from temloop.bench.board import build_circuit
from temloop.bench.drawn import drawn_machine
from temloop.bench.engines import play
from temloop.bench.stimulus import draw_stimulus
from temloop.sweep.sensitivity import _steady, part_effects
from tests.circuits.boards import amplifier_gain
from tests.host.machines import quiet


def test_one_pole_has_its_drawn_time_constant_and_gain(small):
    circuit = build_circuit(small, seed=3)
    value = {part.name.removeprefix("ch0."): part.value for part in circuit.parts}
    constant = (value["protected.R1"] + value["pole1.R1"]) * value["pole1.C1"]
    gain = amplifier_gain(circuit.values, "gain1")
    time = np.linspace(0.02e-3, 8e-3, 50)
    volts = circuit.lanes[0].gain * drawn_machine(small.machine, circuit).channels[0].kernel.shape()(time)
    assert abs(constant / 1e-3 - 1) > 0.005
    # The op-amp's bandwidth delays the response by 2e-4 T, and the capacitor's absorption adds 3e-4.
    assert volts == pytest.approx(gain / constant * np.exp(-time / constant), rel=1e-3, abs=1e-4 * volts[0])


@pytest.mark.parametrize("name", ["rc-espline", "resonator", "steps", "crossing"])
def test_model_fires_as_ngspice_does_and_exact_parts_do_not(name):
    scenario = quiet(name).with_values({"stimulus.count": 1, "circuit.tolerance": "5%"})
    circuit, stimulus = build_circuit(scenario, seed=1), draw_stimulus(scenario, seed=1)
    onset = stimulus.events.time[0]

    def early(machine, circuit):
        time = play(replace(scenario, machine=machine), stimulus, circuit).spikes.time
        return time[time > onset][:12] / scenario.machine.time_scale

    real = early(scenario.machine, circuit)
    drawn, exact = (
        early(drawn_machine(scenario.machine, each), None) for each in (circuit, circuit.nominal())
    )
    assert np.abs(drawn - real).max() < min(1e-3, np.abs(exact - real).max() / 5)


def test_gain_parts_scale_the_amplitude_by_their_tolerance_and_leave_the_time(small):
    effects = part_effects(small)
    value = {part.name: part.nominal for part in build_circuit(small, seed=0).parts}
    share = value["ch0.gain1.R2"] / (value["ch0.gain1.R1"] + value["ch0.gain1.R2"])
    assert effects["ch0.gain1.R2"]["amplitude"].mean == pytest.approx(0.02 * share, rel=0.02)
    assert effects["ch0.integrator.R1"]["amplitude"].mean == pytest.approx(-0.02, rel=0.02)
    assert effects["ch0.integrator.R1"]["time"].rms < effects["ch0.pole1.R1"]["time"].rms / 100


def test_a_lone_slip_or_a_missed_event_is_not_a_parts_effect():
    changes = np.array([[0.3, 1e-3, np.nan, -2e-3, 0.0], [1, 2, np.nan, 3, 4]])
    assert sorted(_steady(changes)[1]) == [2, 3, 4]
    changes[0, 0] = 5e-3
    assert sorted(_steady(changes)[1]) == [1, 2, 3, 4]


def test_a_sweep_of_a_waveform_blames_the_parts_that_set_its_gain(temloop, tmp_path):
    short = "stimulus.duration=0.02", "calibration.duration=0.03"
    options = [
        "--engine",
        "model",
        "--boards",
        2,
        "--jobs",
        1,
        "--amplitude-limit",
        "40dB",
        "--out",
        tmp_path,
    ]
    code, printed, _ = temloop("sweep", "sigma-delta", "--vary", short[0], "--vary", short[1], *options)
    point = json.loads((tmp_path / "summary.json").read_text())["points"][0]
    assert code == 0 and "40.0 dB" in printed and point["limits"] == {"amplitude": pytest.approx(0.01)}
    assert (point["own"]["passed"], point["shared"]["passed"]) == (2, 1)
    # The input is weighed against the levels that are fed back. The capacitor sets only the idle rate.
    blamed = printed.partition("shared, amplitude:")[2].partition("\n")[0]
    assert "_level.R" in blamed.split()[0] and "integrator.C1" not in blamed
