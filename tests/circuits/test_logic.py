"""The pulses at a whole board's pins, and the ways in which it could latch."""

from dataclasses import replace

import numpy as np
import pytest

from tem_circuits import deck
from tem_circuits.simulation import playable, record_nodes
from tests.circuits.boards import T, board, pulses

TWO = pulses([1, 6], [4.5, -3], 10)


def pins(circuit, stimulus, *names):
    nodes = tuple(f"ch0_{name}" for name in names)
    return np.concatenate(list(record_nodes(circuit, *playable(circuit, *stimulus), nodes, 0))).T


def edges(steps, volts):
    """The times of the rises through half the supply, and of the falls after them."""
    before = np.flatnonzero(np.diff(volts > 2.5))[int(volts[0] > 2.5) :]
    times = steps[before] + np.diff(steps)[before] * (2.5 - volts[before]) / np.diff(volts)[before]
    return times[::2], times[1::2]


@pytest.fixture(scope="module")
def usual():
    return pins(board(), TWO, "spike", "polarity", "up", "down", "integrator")


def test_pulses_meet_the_firmwares_needs_and_the_polarity_is_steady_round_each(usual):
    steps, spike, polarity, up, down, _ = usual
    rises, falls = edges(steps, spike)
    values = board().values
    width = values["ch0.logic.U5"] * values["ch0.logic.R1"] * (values["ch0.logic.C1"] + 70e-12)
    assert len(rises) > 50 and width > 4 / 16e6
    assert falls - rises == pytest.approx(width, rel=1e-3)
    before, after = (np.interp(rises + lag, steps, polarity) > 2.5 for lag in (0, 10e-6))
    assert before.tolist() == after.tolist() == (rises < 6 * T).tolist()
    for pin, own in ((up, before), (down, ~before)):
        assert edges(steps, pin)[0] == pytest.approx(rises[own], abs=30e-9)


def test_every_reset_lasts_as_long_while_noise_upsets_the_solver():
    time = np.union1d(TWO[0], np.arange(0, 8 * T, T / 64))
    value = np.interp(time, *TWO) + np.random.default_rng(0).normal(0, 0.02, len(time))
    rises, falls = edges(*pins(board().nominal(), (time, value), "spike"))
    assert len(rises) > 50
    assert np.ptp(falls - rises[: len(falls)]) < 1e-9


def test_a_missed_reset_costs_spikes_only_while_it_lasts(usual, monkeypatch):
    """The one-shot's pulses are kept from the switches for 0.2 T, which is several spikes."""
    lines = deck._lines

    def with_a_break(circuit, component, nodes, duration):
        if component.role == "ch0.reset.U1":
            yield f"Bcut cut 0 V = V(ch0_spike) * (time < {1.8 * T} || time > {2 * T})"
        return (yield from lines(circuit, component, _cut(component, nodes), duration))

    def _cut(component, nodes):
        return [
            "cut" if node == "ch0_reset_closing" and component.kind == "switch" else node for node in nodes
        ]

    monkeypatch.setattr(deck, "_lines", with_a_break)
    steps, spike, integrator = pins(board(), TWO, "spike", "integrator")
    rises, expected = edges(steps, spike)[0], edges(*usual[:2])[0]
    assert np.abs(integrator).max() < 1.2 * np.abs(usual[-1]).max()
    assert not np.allclose(rises[:30], expected[:30], atol=1e-6)
    assert abs((rises > 6 * T).sum() - (expected > 6 * T).sum()) <= 1


def test_power_on_gives_no_latch_and_an_empty_integrator(usual):
    circuit = board()
    solver = replace(circuit.build.solver, soft_start=0.1 * T)
    steps, spike, integrator = pins(
        replace(circuit, build=replace(circuit.build, solver=solver)), TWO, "spike", "integrator"
    )
    rises = edges(steps, spike)[0]
    assert abs(np.interp(0.21 * T, steps, integrator)) < 0.01
    assert abs((rises > T).sum() - len(edges(*usual[:2])[0])) <= 1


def test_the_board_recovers_from_a_hundredfold_overload(usual):
    steps, spike = pins(board(), pulses([1, 31, 36], [450, 4.5, -3], 40), "spike")
    rises = edges(steps, spike)[0]
    assert (rises < 30 * T).sum() > 80
    assert abs((rises > 31 * T).sum() - len(edges(*usual[:2])[0])) <= 2
