"""A user's subcircuit as the whole encoder, in real ngspice."""

import subprocess
import tomllib

import numpy as np
import pytest

from temloop import InputError, Waveform, encode_scenario, example_text, load_scenario
from temloop.bench.probe import encoder_of, probed
from temloop.bench.spice import deck
from temloop.bench.waveform_trial import moved_beyond_calibration

# A relaxation oscillator. The capacitor charges at (1 + input) / `rc` volts a second, between ±0.5 V.
OSCILLATOR = """.subckt swing in out vdd params: rc=1m
B1 0 cap I = (V(out) > 2.5 ? -1 : 1) * 1u * ({drive}) / rc
C1 cap 0 1u
S1 vdd out cap 0 trip OFF
R1 out 0 1k
.model trip sw(vt=0 vh=0.5 ron=1m roff=1G)
.ends
"""
SCENARIO = """version = 2
[circuit.encoder]
file = "mine.cir"
pins = ["in", "level", "v+"]
supplies = [0, 5]
[signal]
kind = "bandlimited"
bandwidth = 200
[stimulus]
amplitude = 0.3
"""


@pytest.fixture
def mine(tmp_path):
    def saved(drive="1 + V(in)", **values):
        (tmp_path / "mine.cir").write_text(OSCILLATOR.format(drive=drive))
        (tmp_path / "mine.toml").write_text(SCENARIO)
        return load_scenario(tmp_path / "mine.toml").with_values(values)

    return saved


def test_edges_follow_the_input_its_level_and_the_parameters(mine, tmp_path):
    scenario = probed(mine(**{"circuit.encoder.input_level": 1, "circuit.encoder.params.rc": "2m"}))
    still = Waveform(np.linspace(0, 0.02, 50), np.zeros(50))
    spikes = encode_scenario(scenario, waveform=still)
    assert np.diff(spikes.time) == pytest.approx(2e-3 / 2, rel=1e-3)
    assert len(spikes) >= 19 and (np.diff(spikes.polarity) != 0).all()
    (tmp_path / "deck.cir").write_text(deck(encoder_of(scenario), still))
    plain = subprocess.run(
        ["ngspice", "-b", "deck.cir"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert float(plain.stdout.split("peak")[1].split()[1]) == pytest.approx(5, abs=1e-3)


def test_an_output_that_rests_at_the_logics_threshold_is_told_a_better_one(mine):
    with pytest.raises(InputError, match=r"`level` rests at 0 V.* set logic_threshold = 2\.5"):
        probed(mine(**{"circuit.encoder.supplies": [-5, 5]}), draws=False)


@pytest.mark.parametrize(
    ("drive", "fault"),
    [
        ("0 * V(in)", "never fires: `level` stays between"),
        ("1 + 0 * V(in)", "never stops: it fires 999"),
        ("(1 + V(in)) * (time < 35m)", r"sticks after 3"),
    ],
)
def test_a_circuit_that_does_not_work_is_told_how_with_a_plot(mine, temloop, tmp_path, drive, fault):
    mine(drive)
    code, _, message = temloop("run", tmp_path / "mine.toml", "--out", tmp_path / "out")
    assert code == 2 and f"mine.cir: the circuit {fault}" in message and "pins.png" in message
    assert (tmp_path / "out" / "pins.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"circuit.encoder.params.rx": 1}, "has no parameter 'rx'. Its .subckt line declares rc"),
        ({"circuit.encoder.pins": ["in", "nc", "v+"]}, "pins must name the outputs"),
        ({"circuit.encoder.pins": ["in", "up"]}, "has 3 pins"),
        ({"circuit.encoder.supplies": None}, "supplies is missing"),
        ({"circuit.tolerance": 0.01}, "tolerance has no effect with"),
        ({"stimulus.amplitude": None}, "stimulus.amplitude: is missing"),
        ({"circuit.encoder": None}, "machine: is missing"),
    ],
)
def test_a_wrong_table_is_named(mine, values, message):
    with pytest.raises(InputError, match=message):
        probed(mine(**values))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["encode", "own-circuit", "--engine", "model"], "use --engine spice"),
        (["decode", "spikes.csv", "--scenario", "own-circuit"], "needs --calibration"),
        (["netlist", "own-circuit", "--out", "board"], "no board to draw"),
    ],
)
def test_what_needs_a_machine_says_so(temloop, tmp_path, monkeypatch, command, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spikes.csv").write_text("time,polarity\n0.1,1\n")
    code, _, told = temloop(*command)
    assert code == 2 and message in told


def test_a_spice_file_is_answered_with_a_scenario_that_wraps_it(temloop, tmp_path):
    (tmp_path / "mine.cir").write_text(example_text("own-circuit.cir"))
    code, _, message = temloop("run", tmp_path / "mine.cir", "--out", tmp_path / "out")
    wrapper = message[message.index("version = 2") : message.index("A pin is")]
    assert code == 2 and tomllib.loads(wrapper)["circuit"]["encoder"]["pins"] == ["in", "up", "v+", "gnd"]
    (tmp_path / "mine.toml").write_text(wrapper)
    assert load_scenario(tmp_path / "mine.toml").circuit.encoder.file == tmp_path / "mine.cir"


def test_the_solver_is_not_blamed_for_what_calibration_takes_up():
    time, scatter = np.linspace(0, 200, 20_000), 1e-3 * np.random.default_rng(0).normal(size=20_000)
    late = np.sin(time - 0.01)
    other = 0.2 + 1.03 * late + 0.01 * late**2 + scatter
    assert moved_beyond_calibration(np.sin(time), other) == pytest.approx(1e-3, rel=0.05)
