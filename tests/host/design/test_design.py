"""`temloop design --unchecked`: its ideal machines work, its figures are true, and its refusals lead on."""

import re

import numpy as np
import pytest
from typer.testing import CliRunner

from temloop.bench.advice import broken_promises
from temloop.bench.mcu import transmit
from temloop.bench.stimulus import draw_stimulus
from temloop.cli import build_app
from temloop.decoder import decode
from temloop.model.encoder import encode
from temloop.model.errors import InputError
from temloop.model.records import Events
from temloop.scenario import parse_scenario

PAIRS = "--amplitude 1 2 --burst-size 2 --burst-span"
DESIGNS = [
    "--amplitude 1 2 --spacing 300",
    "--amplitude 1n 3n --spacing 40n --clock 10G",
    "--kind pulses --pulse-width 20us --amplitude 2 4.5 --spacing 4ms",
    "--kind pulses --pulse-width 1m --pulse-shape gaussian --amplitude 0.1 2 --spacing 1",
    "--kind steps --amplitude 0.5 2 --spacing 10m --profile atmega328p",
    f"{PAIRS} 200u --spacing 5m",
    f"{PAIRS} 200u --spacing 5m --kind steps",
    f"{PAIRS} 2m --spacing 50m --channels 1",
    f"{PAIRS} 200u --spacing 4m --encoder crossing",
    "--amplitude 0.001 2 --spacing 4m --encoder crossing",
]


def design(arguments):
    return CliRunner().invoke(
        build_app(), ["design", "--unchecked", *arguments.split()], catch_exceptions=False
    )


def figures(text, label):
    line = next(line for line in text.splitlines() if line.startswith(f"# {label}"))
    return [float(each) for each in re.findall(r"\d[\d.e+-]*", line)]


@pytest.mark.parametrize("arguments", DESIGNS)
def test_the_scenario_is_exact_and_its_link_loses_nothing(arguments):
    scenario = parse_scenario(design(arguments).stdout)
    assert broken_promises(scenario) == []
    stimulus, machine = draw_stimulus(scenario, seed=1), scenario.machine
    spikes = encode(machine, scenario.signal, stimulus.events, duration=stimulus.duration)
    for method in ("ideal", "refined"):
        decoded = decode(spikes, machine, scenario.signal, method=method)
        assert set(decoded.status) == {"ok"}
        np.testing.assert_allclose(decoded.time, stimulus.events.time, rtol=0, atol=1e-7 * machine.time_scale)
        np.testing.assert_allclose(decoded.amplitude, stimulus.events.amplitude, rtol=1e-7)
    if stimulus.duration < 10:
        assert len(transmit(spikes, scenario.board, duration=stimulus.duration, seed=0).spikes) == len(spikes)


@pytest.mark.parametrize("encoder", ["integrate-and-fire", "crossing"])
def test_the_stated_rates_are_those_of_the_largest_signal(encoder):
    text = design(f"--amplitude 1 2 --spacing 4m --encoder {encoder}").stdout
    scenario, count = parse_scenario(text), 1500
    events = Events(4e-3 * np.arange(count), np.full(count, 2.0))
    spikes = encode(scenario.machine, scenario.signal, events, duration=4e-3 * count)
    sustained, peak = figures(text, "Spike rate")
    assert len(spikes) / spikes.until == pytest.approx(sustained, rel=0.01)
    assert sustained < 1 / np.diff(spikes.time).min() < 1.001 * peak

    def lost(share):
        board = scenario.board.model_copy(update={"baud": share * figures(text, "Baud rate needed")[0]})
        return len(spikes) - len(transmit(spikes, board, duration=spikes.until, seed=0).spikes)

    assert lost(1.02) == 0
    assert lost(0.8) > 0


def test_the_stated_range_is_where_the_warnings_begin():
    text = design(f"{PAIRS} 200u --spacing 5m").stdout
    lower, upper = figures(text, "Allowed threshold")
    # A full burst sets the lower end, and a lone event the upper.
    for threshold, size, warns in [
        (0.99 * lower, 2, 1),
        (1.01 * lower, 2, 0),
        (0.99 * upper, 2, 0),
        (0.99 * upper, 1, 0),
        (1.01 * upper, 1, 1),
    ]:
        values = {"machine.threshold": threshold, "signal.burst_size": size}
        assert len(broken_promises(parse_scenario(text).with_values(values))) == warns


def test_a_slower_timer_gets_spikes_that_it_can_tell_apart():
    scenario = parse_scenario(design("--amplitude 1 2 --spacing 4m --clock 100k").stdout)
    spikes = encode(scenario.machine, scenario.signal, Events([0.0], [2.0]))
    assert np.diff(spikes.time).min() > 8 / 100e3


@pytest.mark.parametrize(
    ("arguments", "spacing", "cause"),
    [
        ("--amplitude 1 2", "1u", "timer ticks"),
        ("--amplitude 1 2 --profile atmega328p", "500u", "to serve a spike"),
        (f"{PAIRS} 0.6", "2", "burst must end before it trips"),
        (f"{PAIRS} 0.5 --encoder crossing", "2", "half a period"),
        ("--amplitude 1 2 --kind pulses --pulse-width 3m", "2m", "A whole pulse"),
    ],
)
def test_a_refusal_gives_the_cause_and_a_spacing_that_works(arguments, spacing, cause):
    with pytest.raises(InputError, match=f"no design exists.*{cause}") as refusal:
        design(f"{arguments} --spacing {spacing}")
    needed = float(re.search(r"A spacing of (\S+) s", str(refusal.value))[1])
    assert broken_promises(parse_scenario(design(f"{arguments} --spacing {needed}").stdout)) == []
    with pytest.raises(InputError):
        design(f"{arguments} --spacing {0.85 * needed}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--amplitude 0.001 2 --spacing 1", "no design exists at any spacing.*crossing"),
        ("--amplitude 2 1 --spacing 1", "above the most"),
        ("--amplitude 0 1 --spacing 1", "least amplitude must be above 0"),
        ("--amplitude 1 2 --spacing 1e20", "spacing must be from"),
        ("--amplitude 1 2 --spacing 1 --kind pulses", "needs --pulse-width"),
        ("--amplitude 1 2 --spacing 1 --pulse-width 1m", "need --kind pulses"),
        ("--amplitude 1 2 --spacing 1 --burst-size 2", "needs a burst_span"),
        ("--amplitude 1 2 --spacing 1 --burst-span 1m", "needs a burst size"),
        ("--amplitude 1 2 --spacing 1 --channels 2 --profile atmega328p", "1 to 1 on this board"),
        ("--amplitude 1 2 --spacing 1 --clock 0", "clock"),
    ],
)
def test_bad_requirements_get_a_message(arguments, message):
    with pytest.raises(InputError, match=message):
        design(arguments)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--amplitude 1 2 --spacing 20u", "beyond a USB serial adapter"),
        ("--amplitude 1 2 --spacing 1 --kind pulses --pulse-width 10n", "offsets"),
        (f"{PAIRS} 200u --spacing 4m --encoder crossing", "splits bursts poorly"),
        (f"{PAIRS} 1u --spacing 1", "blurs"),
        ("--amplitude 1 2 --spacing 5 --burst-size 3 --burst-span 0.1", "may not split"),
    ],
)
def test_a_design_that_hardware_will_strain_at_comes_with_a_warning(arguments, words):
    result = design(arguments)
    assert words in result.stderr
    parse_scenario(result.stdout)
