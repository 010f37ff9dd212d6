"""Spikes from whole boards."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from tem_circuits.deck import write_deck
from tem_circuits.errors import DesignError
from tem_circuits.simulation import crossings, playable, record_nodes, run_circuit
from tem_circuits.triggers import Compare, Integrate
from tests.circuits.boards import PLAIN_RC, TRIGGER, T, board, pulses

TICK = 62.5e-9
TRAIN = pulses([1.3, 6.1, 11.7], [4.5, -2.6, 3.4], 16)


def spikes(circuit, stimulus=TRAIN, seed=0):
    stretches = list(run_circuit(circuit, *playable(circuit, *stimulus), seed=seed))
    return [
        np.concatenate([getattr(stretch, name) for stretch in stretches]) for name in ("time", "polarity")
    ]


@pytest.fixture(scope="module")
def typical():
    return spikes(board())


def test_spike_times_are_converged(typical):
    tight, polarity = spikes(board(solver={"reltol": 1e-5, "max_step": 1e-6}))
    assert polarity.tolist() == typical[1].tolist()
    assert len(tight) > 80
    assert np.median(np.abs(tight - typical[0])) < TICK


def test_saved_deck_gives_the_same_spikes_in_plain_ngspice(typical, tmp_path):
    circuit = board()
    ups = typical[0][typical[1] > 0]
    probes = "".join(f".meas tran edge{count} when v(ch0_up)=2.5 rise={count}\n" for count in range(1, 21))
    deck = write_deck(circuit, *playable(circuit, *TRAIN), seed=0)
    (tmp_path / "deck.cir").write_text(deck.removesuffix(".end\n") + probes + ".end\n")
    result = subprocess.run(
        ["ngspice", "-b", "deck.cir"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    edges = [float(edge) for edge in re.findall(r"(?m)^edge\d+\s+=\s+(\S+)", result.stdout)]
    assert edges == pytest.approx(ups[:20], abs=TICK / 2)


def trip_errors(circuit, stimulus=TRAIN):
    """Fit the integrate-and-fire equation to the filter's voltage, and return its terms and misfits."""
    nodes = circuit.lanes[0].output, "ch0_spike", "ch0_polarity"
    steps, volts, *pins = np.concatenate(
        list(record_nodes(circuit, *playable(circuit, *stimulus), nodes, 0))
    ).T
    after, time = crossings(steps, pins[0] - 2.5)
    polarity = np.sign(pins[1][after] - 2.5)
    area = np.append(0, np.cumsum(np.diff(steps) * (volts[1:] + volts[:-1]) / 2))
    near = np.diff(time) < 0.2 * T
    start, end, sign = time[:-1][near], time[1:][near], polarity[1:][near]
    integral = np.interp(end, steps, area) - np.interp(start + 3e-6, steps, area)
    first, last = np.interp(start, steps, volts), np.interp(end, steps, volts)
    # The two thresholds, then what a dead time, a delay, and leak and offset add to first order.
    terms = np.column_stack([sign > 0, sign < 0, first, last, (end - start) * sign, end - start])
    fit = np.linalg.lstsq(terms, integral)[0]
    return fit, (integral - terms @ fit) / fit[0]


def test_board_obeys_the_linear_model():
    circuit = board()
    fit, misfit = trip_errors(circuit)
    assert fit[:2] / circuit.lanes[0].gain == pytest.approx([TRIGGER.upper, -TRIGGER.lower], rel=0.08)
    assert misfit.std() < 1e-4


def test_comparator_noise_has_its_size_and_is_new_at_each_spike():
    circuit = board(PLAIN_RC, noise=0.01 * TRIGGER.upper)
    stimulus = pulses(0.5 + 2.3 * np.arange(8), [4.5, -4.5] * 4, 19)
    _, misfit = trip_errors(circuit, stimulus)
    # Three standard errors, for 300 spikes.
    assert misfit.std() == pytest.approx(0.01, rel=0.13)
    assert abs(np.corrcoef(misfit[1:], misfit[:-1])[0, 1]) < 0.18
    short = pulses([0.2], [4.5], 0.9)
    first, again, other = (spikes(circuit, short, seed)[0][:8].tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_offset_fires_with_no_input_until_it_is_trimmed():
    circuit = board(opamp={"offset": 1e-3})
    time, polarity = spikes(replace(circuit, trims={}), pulses([], [], 40))
    assert len(time) >= 3
    assert len(set(polarity)) == 1
    assert np.ptp(np.diff(time)) < 0.01 * time[0]
    assert not len(spikes(circuit, pulses([], [], 40))[0])


@pytest.mark.parametrize("seed", [1, 2])
def test_idle_crossings_are_at_the_zeros_of_a_reference_with_a_drawn_phase(seed):
    circuit = board(trigger=Compare(2e-8, 3000.0), seed=seed).nominal()
    time, polarity = spikes(circuit, pulses([], [], 4))
    phase = circuit.lanes[0].generator.phase
    assert phase != board(trigger=Compare(2e-8, 3000.0), seed=0).lanes[0].generator.phase
    # The comparator, the one-shot and two gates; and the time to cross half of the hysteresis.
    slope = circuit.lanes[0].volts * 2e-8 * 2 * np.pi * 3000
    lag = (2.9 + 18 + 2 * 9) * 1e-9 + 2e-3 / slope
    # The comparator's bias current lowers the reference by its drop in the divider.
    divider = 1 / sum(1 / circuit.values[f"ch0.reference.{name}"] for name in ("R1", "R2"))
    lag -= polarity * circuit.build.chips.comparator.bias * divider / slope
    half_cycles = (2 * np.pi * 3000 * (time - lag) + phase) / np.pi
    assert len(time) == 24
    assert np.abs(half_cycles - half_cycles.round()).max() / 6000 < 10e-9
    # The input rises above the reference where the reference falls through zero.
    assert polarity.tolist() == np.where(half_cycles.round() % 2, 1, -1).tolist()


def test_crossing_noise_moves_each_zero_by_its_size_over_the_slope():
    circuit = board(PLAIN_RC, Compare(2e-8, 3000.0), noise=1e-10).nominal()
    time, _ = spikes(circuit, pulses([], [], 50))
    errors = 2e-8 * np.sin(2 * np.pi * 3000 * time + circuit.lanes[0].generator.phase)
    assert len(time) == 300
    assert errors.std() == pytest.approx(1e-10, rel=0.13)


def test_a_jump_and_a_late_start_are_playable():
    time, volts = playable(board(), T * np.array([1, 2, 2, 3, 4, 5]), np.array([1.0, 1, 3, 3, 3, 3]))
    assert time / T == pytest.approx([0, 2, 2, 5], abs=2e-6)
    assert (np.diff(time) > 0).all()
    assert volts.tolist() == [1, 1, 3, 3]


@pytest.mark.parametrize(
    ("time", "value"),
    [([], []), ([0, 1], [0, np.nan]), ([0, 2, 1], [0, 0, 0]), ([0], [1]), ([0, 1e9], [0, 0])],
)
def test_an_unplayable_stimulus_is_refused(time, value):
    with pytest.raises(DesignError, match="stimulus"):
        playable(board(), np.array(time, float), np.array(value, float))


def test_a_threshold_that_the_reset_cannot_follow_is_refused():
    with pytest.raises(DesignError, match="Raise the threshold"):
        board(trigger=Integrate(1e-17, 1e-17))
