"""Every trigger in `TRIGGERS` has all the parts that docs/adding-a-trigger.md asks for."""

from dataclasses import fields

import numpy as np
import pytest

import temloop as public
from tem_circuits import triggers as circuits
from temloop.design.rules import RULES
from temloop.model.triggers import TRIGGERS, IntegrateAndFire, LevelCrossing, SigmaDelta
from temloop.scenario import example_names, load_scenario
from temloop.scenario.machine import MachineSettings, ReferenceSettings


@pytest.fixture(scope="module")
def examples():
    """The trigger of each bundled scenario."""
    return [load_scenario(name).machine.channels[0].trigger for name in example_names()]


def test_each_is_public():
    assert all(getattr(public, kind.__name__) is kind for kind in TRIGGERS.values())


def test_a_scenarios_keys_are_the_triggers_fields():
    keys = MachineSettings.model_fields.keys() | ReferenceSettings.model_fields.keys()
    own = {field.name for kind in TRIGGERS.values() for field in fields(kind)}
    assert keys - {"encoder", "channels", "reference"} == own


def test_each_has_an_example_and_design_rules(examples):
    assert {each.name for each in examples} == TRIGGERS.keys()
    assert {each.title for each in examples} == RULES.keys()


def test_each_has_a_circuit_that_takes_its_values(examples):
    assert circuits.TRIGGERS.keys() == TRIGGERS.keys()
    for each in examples:
        circuits.TRIGGERS[each.name](*each.circuit_values())


def test_only_level_crossing_follows_the_level(examples):
    assert {type(each) for each in examples if each.follows_level} == {LevelCrossing}


@pytest.mark.parametrize("command", [["design"], ["calibrate", "spikes.csv", "known.csv"]])
def test_the_command_line_offers_each_and_no_other(temloop, command):
    assert "|".join(TRIGGERS) in temloop(command[0], "--help")[1]
    code, _, message = temloop(*command, "--encoder", "delta")
    assert code == 2 and all(name in message for name in ("--encoder", *TRIGGERS))


def test_sigma_delta_is_not_tripped_by_the_threshold_behind_it():
    """An event of area −a holds the rising integrator back, by 100 thresholds, for a/bias."""
    trigger, kernel = SigmaDelta(0.01, 0.01), public.ESpline.b_spline(0.1, 0)
    machine = public.Machine([public.Channel(kernel, trigger)])
    spikes = public.encode(machine, public.Signal(), public.Events([0.5, 200.0], [-10.0, 1e-9]))
    assert spikes.time[:3] == pytest.approx(101 + 2 * np.arange(3), rel=1e-12)
    assert spikes.polarity[:3].tolist() == [1, -1, 1]


def test_sigma_deltas_trace_turns_at_its_thresholds_despite_an_offset_that_it_is_not_told():
    """With 0.1 added, it rises at 1.1 and falls at 0.9."""
    fired = np.cumsum([2 / 1.1, 2 / 0.9] * 50)
    time = np.union1d(np.linspace(0, fired[-1] + 1, 2000), [*fired, *np.nextafter(fired, np.inf)])
    _, inner = SigmaDelta(1.0, 1.0).inner_trace(time, np.zeros(len(time)), fired)
    assert np.abs(inner[np.searchsorted(time, fired) + 1]) == pytest.approx(1) and np.abs(inner).max() < 1.3


def test_an_integrators_trace_trips_at_its_threshold_despite_an_offset_that_it_is_not_told():
    """With 0.25 taken from an output of 1, it climbs at 0.75."""
    fired = np.arange(1, 6) / 0.75
    time = np.union1d(np.linspace(0, fired[-1], 200), [*fired, *np.nextafter(fired[:-1], np.inf)])
    _, inner = IntegrateAndFire(1.0).inner_trace(time, np.ones(len(time)), fired)
    assert inner == pytest.approx(0.75 * time - np.searchsorted(fired, time), abs=1e-9)
