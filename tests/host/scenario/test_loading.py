import pickle
from pathlib import Path

import pytest

from temloop.model.errors import InputError
from temloop.model.kernels import ESpline, Rational, Sampled
from temloop.model.noise import Noise
from temloop.model.signal import Pulse, Signal
from temloop.model.triggers import Crossing, IntegrateAndFire
from temloop.scenario import example_names, load_scenario, parse_scenario

SAMPLE = Path(__file__).parents[2] / "samples" / "scenario-v1.toml"
LEAST = """
# 20 µs
[machine]
encoder = "integrate-and-fire"
threshold = 0.11

[[machine.channels]]
kernel = "e-spline"
support = 2.0
frequencies = [1.0]
"""


def test_version_1_sample():
    scenario = load_scenario(SAMPLE)
    assert [channel.kernel for channel in scenario.machine.channels] == [
        ESpline(3e-3, frequencies=(1e3,), decay_rates=(500,)),
        ESpline(4e-3, decay_rates=(0, 0, 0, 0), derivative=True),
        Rational((1e3, 2e3)),
        Sampled(2e-3, (0, 1e-3, 5e-4, 0)),
    ]
    trigger = IntegrateAndFire(4e-13, negative_threshold=5e-13, dead_time=2e-6, leak=10, offset=1e-12)
    assert {channel.trigger for channel in scenario.machine.channels} == {trigger}
    pulse = Pulse("sampled", 2e-5, samples=(0, 2, 1, 0))
    assert scenario.signal == Signal("pulses", pulse=pulse, burst_size=2, burst_span=4e-4)
    assert scenario.machine.noise == Noise(input=1e-9, comparator=1e-15, timing=3e-8)
    assert scenario.machine_at_host.noise.timing == pytest.approx(5e-8)
    assert (scenario.seed, scenario.engine, scenario.circuit.tolerance) == (7, "model", 0.01)
    assert (scenario.stimulus.burst_spacing, scenario.calibration.count) == ((3e-4, 3e-4), 30)
    assert pickle.loads(pickle.dumps(scenario)) == scenario


def test_crossing():
    text = LEAST.replace("integrate-and-fire", "crossing")
    scenario = parse_scenario(
        text.replace("threshold = 0.11", "reference = { amplitude = 2, frequency = 1k }")
    )
    assert scenario.machine.channels[0].trigger == Crossing(2, 1000)


@pytest.mark.parametrize("name", example_names())
def test_examples_load_and_have_a_title_and_comments(name):
    scenario = load_scenario(name)
    assert scenario.title and "#" in scenario.source.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_editors_save_it(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(LEAST.replace("\n", "\r\n").encode(encoding))
    assert load_scenario(tmp_path / "s.toml").machine == parse_scenario(LEAST).machine


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("threshold", "treshold", r"machine.treshold: is not a key; did you mean machine.threshold\?"),
        ("support", "Support", r"machine.channels\[0\].Support: .* machine.channels.support\?"),
        ("[1.0]", "[1.0]\n[stimulis]", r"stimulis: .* mean stimulus\?"),
        ("[1.0]", "[1.0]\n[circuit.opamp]\nslewrate = 1", r"mean circuit.opamp.slew_rate\?"),
        ("[1.0]", "[1.0]\nthreshold = 1", r"did you mean machine.threshold\?"),
        ("[1.0]", "[1.0]\nseed = 1", "put seed at the top"),
        ("[1.0]", "[1.0]\n[noise]\nzzz = 1", "the keys here are input, comparator, timing"),
        ('"e-spline"', '"espline"', r'channels\[0\].kernel: .* did you mean "e-spline"\?'),
        ('"e-spline"', '"b-spline"', r"channels\[0\]: frequencies doesn't go with"),
        ('"e-spline"', "e-spline", "line 8.*text goes in quotes"),
        ("frequencies = [1.0]", "", "needs frequencies or decay_rates"),
        ("[1.0]", "[1e9]", r"channels\[0\]: a frequency .* check the units"),
        ("threshold = 0.11", "", "needs the key threshold"),
        ("0.11", "-1", "machine.threshold: must be greater than 0, not -1"),
        ("0.11", "nan", "machine.threshold: must be a finite number"),
        ("0.11", "0,11", "line 5.*decimals with a point"),
        ("[[machine.channels]]", "[machine.channels]", "double brackets"),
        ("[1.0]", '[1.0]\n[signal]\nkind = "steps"', "steps need derivative = true"),
        ("[1.0]", '[1.0]\n[signal]\nkind = "pulses"', "signal: .* needs a pulse"),
        ("[1.0]", "[1.0]\n[stimulus]\namplitude = [2, 1]", "stimulus.amplitude: .* 2 is above 1"),
        ("[1.0]", "[1.0]\n[stimulus]\ncount = 1e9", "stimulus.count: must be less than"),
        ("[1.0]", '[1.0]\n[stimulus]\ncount = 3\nevents = "e.csv"', "count has no effect with events"),
        ("# 20 µs", "version = 3", "format version 3"),
        (LEAST, "", "machine: is missing"),
    ],
)
def test_errors_name_the_file_the_key_and_the_cure(old, new, message):
    with pytest.raises(InputError, match=f"^mine.toml: .*{message}") as caught:
        parse_scenario(LEAST.replace(old, new), name="mine.toml")
    assert "\n" not in str(caught.value)


def test_a_misspelt_example_and_a_missing_file():
    with pytest.raises(InputError, match=r"did you mean rc-espline\?"):
        load_scenario("rc_espline")
    with pytest.raises(InputError, match=r"nowhere\.toml: can't be read"):
        load_scenario("nowhere.toml")


def test_dotted_keys_change_a_copy():
    before = load_scenario("bursts-2ch")
    after = before.with_values({"machine.channels.support": "4m", "circuit.opamp.offset": "1m"})
    after = after.with_values({"machine.channels[1].decay_rates[0]": 900, "stimulus.count": None})
    assert [channel.kernel for channel in after.machine.channels] == [
        ESpline(4e-3, decay_rates=(500, 2000)),
        ESpline(4e-3, decay_rates=(900, 1500)),
    ]
    assert (after.circuit.opamp.offset, after.stimulus.count) == (1e-3, 12)
    assert before == load_scenario("bursts-2ch")


def test_changing_part_of_a_given_list_leaves_the_list_alone():
    rates = [500, 1000]
    scenario = load_scenario("rc-espline").with_values({"machine.channels.decay_rates": rates})
    scenario.with_values({"machine.channels.decay_rates[0]": 1})
    assert rates == [500, 1000]


@pytest.mark.parametrize(
    ("key", "message"),
    [("board.bud", "board.baud"), ("machine.channels[3].support", "no entry 3"), ("title.x", "plain value")],
)
def test_wrong_dotted_keys(key, message):
    with pytest.raises(InputError, match=message):
        load_scenario("rc-espline").with_values({key: 1})


def test_version_2_opens_with_its_surroundings_and_version_1_has_no_part_noise():
    newer = load_scenario(SAMPLE.with_name("scenario-v2.toml"))
    assert newer.surroundings.causes == {"hum": 20e-6, "ripple": 1e-3, "temperature_step": 5}
    assert newer.part_noise and not load_scenario(SAMPLE).part_noise
