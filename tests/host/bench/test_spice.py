"""Scenarios through ngspice, against the model engine."""

import re
import shutil

import numpy as np
import pytest

from temloop.bench.board import build_circuit
from temloop.bench.spice import simulate, stream
from temloop.bench.stimulus import draw_stimulus, to_waveform
from temloop.model.encoder import encode
from temloop.model.errors import InputError, TemloopError
from temloop.model.records import Spikes, Waveform
from temloop.scenario import load_scenario
from tests.circuits.boards import MODELS

CHANNEL = '[[machine.channels]]\nkernel = "e-spline"\n'
RC = CHANNEL + "support = 2e-3\ndecay_rates = [500, 1000]\n"
DIRACS = '[signal]\nkind = "diracs"\n[stimulus]\ncount = 2\namplitude = [1, 2]\n'
STEPS = DIRACS.replace("diracs", "steps")
OWN_FILTER = """Two RC poles and an inverting amplifier
.subckt mine input output
R1 input first 10k
C1 first 0 100n
XU1 first buffered buffered tem_opamp
R2 buffered sum 1k
R3 sum output 50k
C2 sum output 10n
XU2 0 sum output tem_opamp
.ends
"""


def fire(threshold):
    return f'[machine]\nencoder = "integrate-and-fire"\nthreshold = {threshold}\n'


TYPICAL = fire(6e-8) + RC + DIRACS
PLAIN_RC = fire(6e-8) + '[[machine.channels]]\nkernel = "rc"\ndecay_rates = [1000, 2000]\n' + DIRACS


@pytest.fixture
def load(tmp_path):
    shutil.copytree(MODELS, tmp_path / "my models")
    (tmp_path / "my models/my filter.cir").write_text(OWN_FILTER, "utf-16")

    def load(text):
        (tmp_path / "scenario.toml").write_text(text)
        return load_scenario(tmp_path / "scenario.toml")

    return load


def play(scenario, level=1.0, **options):
    waveform = to_waveform(scenario, draw_stimulus(scenario, seed=3))
    return simulate(
        build_circuit(scenario, seed=3), Waveform(waveform.time, level * waveform.value), **options
    )


SCENARIOS = {
    "microsecond": fire(6e-14)
    + CHANNEL
    + "support = 2e-6\ndecay_rates = [5e5, 1e6]\n"
    + DIRACS
    + "[circuit.opamp]\noffset = 25e-6\n",
    "paper-kernel": fire(0.11) + CHANNEL + "support = 2\nfrequencies = [1.047]\n" + DIRACS,
    "b-spline": fire(1e-13)
    + '[[machine.channels]]\nkernel = "b-spline"\nsupport = 4e-3\ndegree = 3\n'
    + DIRACS,
    "plain-rc": PLAIN_RC,
    "fast-pole": fire(4e-9) + CHANNEL + "support = 2e-3\ndecay_rates = [500, 20000]\n" + DIRACS,
    "two-channels": fire(6e-8) + RC + CHANNEL + "support = 2e-3\nfrequencies = [1047]\n" + DIRACS,
    "steps": fire(6e-8) + RC + "derivative = true\n" + STEPS,
    "large-steps": fire(4e-7) + RC + "derivative = true\n" + STEPS.replace("[1, 2]", "[6, 12]"),
    "crossing": '[machine]\nencoder = "crossing"\nreference = {amplitude = 1.2e-3, frequency = 2500}\n'
    + RC
    + DIRACS,
    "vendor-opamp": TYPICAL + '[circuit.opamp]\nfile = "my models/boyle.lib"\nsupplies = [-12, 12]\n',
    "pspice-opamp": TYPICAL
    + '[circuit.opamp]\nfile = "my models/behavioural.lib"\nsubcircuit = "psamp"\n'
    + 'pins = ["out", "v-", "in+", "in-", "v+", "nc"]\n',
    "vendor-comparator": TYPICAL
    + '[circuit.comparator]\nfile = "my models/open_collector.lib"\npull_up = "4k7"\n',
    "own-filter": PLAIN_RC + '[circuit.filter]\nfile = "my models/my filter.cir"\n',
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_board_fires_like_the_nominal_machine_without_clipping(load, name):
    scenario = load(SCENARIOS[name])
    stimulus = draw_stimulus(scenario, seed=3)
    expected = encode(scenario.machine, scenario.signal, stimulus.events, duration=stimulus.duration, seed=0)
    result = play(scenario)
    assert result.clipping == ()
    assert result.spikes.until == pytest.approx(stimulus.duration)
    for channel in range(len(scenario.machine.channels)):
        for polarity in (1, -1):
            got, wanted = (
                s.time[(s.channel == channel) & (s.polarity == polarity)] for s in (result.spikes, expected)
            )
            assert len(wanted) >= 5
            assert abs(len(got) - len(wanted)) <= 1 + 0.12 * len(wanted)
            assert abs(np.median(got) - np.median(wanted)) < 0.5 * scenario.machine.time_scale


def test_traces_progress_and_streaming(load):
    scenario, fractions = load(TYPICAL), []
    result = play(scenario, traces=True, progress=fractions.append)
    assert fractions == sorted(fractions)
    assert fractions[0] < 0.5
    assert fractions[-1] == pytest.approx(1)
    assert list(result.traces) == ["input", "ch0.filter", "ch0.integrator"]
    assert 1.5 < np.abs(result.traces["ch0.filter"].value).max() < 3.8
    integrator = result.traces["ch0.integrator"]
    at_spikes = np.interp(result.spikes.time, integrator.time, integrator.value)
    assert at_spikes == pytest.approx(-1.8 * result.spikes.polarity, abs=0.1)
    batches = list(
        stream(build_circuit(scenario, seed=3), to_waveform(scenario, draw_stimulus(scenario, seed=3)))
    )
    assert sum(map(bool, batches)) > 1
    assert all((batch.time <= batch.until).all() for batch in batches)
    assert Spikes.join(batches).time.tolist() == result.spikes.time.tolist()


def test_channels_fire_as_they_would_alone_and_come_in_order(load):
    alone, both = play(load(TYPICAL)).spikes, play(load(fire(6e-8) + RC + RC + DIRACS)).spikes
    assert both.time[both.channel == 0].tolist() == alone.time.tolist()
    assert abs(len(both) - 2 * len(alone)) <= 3
    assert (np.diff(both.time) > 0).all()


def test_clipping_names_the_opamp_and_the_time(load):
    scenario = load(TYPICAL)
    first, second = draw_stimulus(scenario, seed=3).events.time
    clipped = {clipping.part: clipping for clipping in play(scenario, level=4).clipping}["ch0.cancel1.U1"]
    assert clipped.start == pytest.approx(first, abs=2e-5)
    assert second < clipped.end < second + 1e-3
    assert str(clipped).startswith("ch0.cancel1.U1 clipped at a rail")


def test_stated_values_reach_the_deck(load):
    text = '[circuit.opamp]\ngain_bandwidth = "2MHz"\n[circuit.comparator]\ndelay = "300n"\n'
    text += '[circuit.reset]\nwidth = "8u"'
    result = play(load(TYPICAL + "[circuit]\ntolerance = 0\n" + text))
    delay, lag = map(float, re.search(r"tem_comparator .* delay=(\S+)n lag=(\S+)n", result.deck).groups())
    ohms, farads = map(
        float, re.search(r"(?m)^XU.*tem_one_shot params: r=(\S+)k c=(\S+)n", result.deck).groups()
    )
    assert "gbw=2Meg" in result.deck and delay + lag == pytest.approx(300)
    assert 0.7 * ohms * (farads + 0.07) == pytest.approx(8, rel=0.02)


def test_a_model_in_the_wrong_dialect_fails_with_its_name_and_the_cause(load):
    with pytest.raises(TemloopError, match=r"(?s)ngspice failed.*behavioural\.lib: a model uses"):
        play(load(SCENARIOS["pspice-opamp"] + 'dialect = "spice"\n'))


def test_settings_that_fail_are_followed_by_others_and_the_result_says_which_worked(load):
    result = play(load(SCENARIOS["vendor-opamp"] + "[circuit.solver]\nreltol = 1e-9\n"))
    assert re.match("ngspice (failed|stalled).*; it ran with reltol=0.001", result.retried)
    assert len(result.spikes) > 15


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('[circuit.opamp]\nfile = "absent.lib"', "absent.lib: can't be read"),
        ('[circuit.opamp]\nfile = "my models/boyle.lib"\nsupplies = [0, 5]', r"\[-2.5, 2.5\]"),
        ('[circuit.opamp]\nfile = "my models/boyle.lib"\nslew_rate = 1e6', "slew_rate has no effect"),
        ('[circuit.opamp]\nfile = "my models/boyle.lib"\npins = ["in+", "in-", "out"]', "has 5 pins"),
        ('[circuit.opamp]\nfile = "my models/boyle.lib"\npins = ["in+", "in+", "out"]', "once"),
        ('[circuit.comparator]\npull_up = "1k"', "needs `file`"),
        ("[circuit.opamp]\nheadroom = 5", "no swing"),
        ("[circuit]\ntrip_level = 4", "trip_level"),
        ("[circuit]\ntolerance = 2", "tolerance"),
        (
            '[circuit.filter]\nfile = "my models/my filter.cir"\npins = ["out", "in"]',
            "check its pins|Check their pins",
        ),
        ('[[circuit.filter]]\nfile = "my models/my filter.cir"\n' * 2, "2 filters for 1 channels"),
    ],
)
def test_bad_settings_are_explained(load, table, message):
    with pytest.raises(InputError, match=message):
        build_circuit(load(TYPICAL + table), seed=0)
