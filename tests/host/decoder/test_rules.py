"""Short streams that go wrong without one of the estimator's rules. Each case is named for its rule.

They were found by switching the rule off. The search is chaotic, so a change to it may need other seeds:
take those that give the same verdict when the spikes' times move by a rounding error.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from temloop import (
    Channel,
    DecodedEvents,
    Events,
    IntegrateAndFire,
    Machine,
    Noise,
    Rational,
    Signal,
    Spikes,
    Waveform,
    decode,
)
from temloop.calibration import known_events
from temloop.decoder.events.assumptions import Assumptions
from temloop.decoder.events.history import History
from temloop.decoder.events.judge import _is_resolved, doubt_neighbours
from temloop.decoder.events.run import Run
from temloop.decoder.statuses import Doubt
from temloop.equations.responses import tabulate
from temloop.equations.rows import Event, as_table
from temloop.model.encoder import encode_disturbed
from tests.host.machines import assert_recovered, fire, only, paper_machine, stamped, stream
from tests.host.rough_board import Board, calibrated, events_for, marks, spikes_of

QUIET = Board(poles=(1.1, 2.6, 4.0))
ROUGH = replace(QUIET, hum=(3e-3, 3e-3), offset=(6e-3, 7e-3), distortion=2e-3, doubled=0.01, missed=0.01)
IN_SECONDS = Board(time_scale=1.0)


def piled_up(seed, board=QUIET, spacing=2.5):
    """Six separate events, and then eight at random."""
    lead, pile = events_for(board, 6, seed), events_for(board, 8, seed + 1, mean_spacing=spacing)
    truth = Events(np.append(lead.time, lead.time[-1] + pile.time), np.append(lead.amplitude, pile.amplitude))
    return marks(board, decode(spikes_of(board, truth, seed), *calibrated(QUIET, 5).setup()), truth), truth


def rough(seed):
    return piled_up(seed, ROUGH, 4)


def modelled(machine, truth, seed, gap=None):
    spikes = stamped(fire(machine, truth, seed=seed), 1e-5)
    if gap:
        spikes = only(spikes, (spikes.time < gap[0]) | (spikes.time > gap[1]), gaps=[gap])
    return marks(IN_SECONDS, decode(spikes, machine), truth), truth


def few_spikes(seed):
    return modelled(paper_machine(0.15, comparator=1e-3), stream(10, (0.5, 3), seed=seed), seed)


def crowd(seed):
    return modelled(paper_machine(0.01, timing=1e-5), stream(16, (0.18, 0.22), seed=seed), seed)


def after_a_gap(seed):
    return modelled(paper_machine(0.03, timing=1e-5), stream(30, (0.6, 1.8), seed=seed), seed, (8.0, 9.0))


def offset_step(seed):
    machine = Machine(
        [Channel(Rational((1e3, 2.2e3, 4.7e3)), IntegrateAndFire(7e-12))], noise=Noise(timing=5e-8)
    )
    truth = stream(24, (1.5, 9), seed=seed, scale=1e-3)
    time = np.arange(0, truth.time[-1] + 0.01, 1e-4)
    step = Waveform(time, 4.6e-10 * (time > truth.time[10]))
    spikes = encode_disturbed(machine, Signal(), truth, [step], duration=time[-1], seed=seed)
    return marks(Board(), decode(spikes, machine), truth), truth


def cases(named):
    return pytest.mark.parametrize(("draw", "seed"), named.values(), ids=list(named))


@cases(
    {
        "an unlikely size is suspect": (piled_up, 31),
        "so is one near the largest": (piled_up, 183),
        "a suspect bends a later event": (piled_up, 115),
        "and an earlier one": (piled_up, 90),
        "a suspect with a neighbour is bent itself": (piled_up, 57),
        "a misfit bends the next event": (piled_up, 27),
        "neighbours must be resolved": (few_spikes, 19),
        "a jump is rare": (piled_up, 189),
        "a jump must be confirmed": (offset_step, 20),
        "a second search with better slopes": (piled_up, 36),
        "a shorter step before a damped one": (after_a_gap, 5),
    }
)
def test_no_ok_event_is_wrong(draw, seed):
    result, truth = draw(seed)
    assert not result.wrong + result.wrong_in_pairs and result.ok > len(truth) / 3


@cases(
    {
        "the scan's points": (crowd, 2),
        "a start after what had fitted": (few_spikes, 24),
        "an uncalibrated size costs": (rough, 15),
        "the prior of a drift's rate": (rough, 48),
        "stages are short in a crowd, and forgetting settles": (rough, 60),
    }
)
def test_every_event_is_ok_and_right(draw, seed):
    result, truth = draw(seed)
    assert result.ok == len(truth) and not result.wrong + result.wrong_in_pairs


@cases(
    {
        "a jump is likelier after several doubts": (offset_step, 28),
        "shared events prove less": (offset_step, 14),
    }
)
def test_a_step_of_the_offset_flags_at_most_two_events(draw, seed):
    result, truth = draw(seed)
    assert result.ok >= len(truth) - 2 and result.close == 1 and not result.wrong


@pytest.mark.parametrize("seed", range(3))
def test_a_small_event_before_a_cluster_that_misfits_is_not_lost(seed):
    lead = events_for(QUIET, 20, seed)
    late = lead.time[-1] + QUIET.time_scale * np.array([8, 10.5, 10.52, 11])
    truth = Events(np.append(lead.time, late), np.append(lead.amplitude, [-2.1, 4.4, 4.2, 4.3]))
    found = decode(spikes_of(replace(QUIET, distortion=3e-3), truth, seed), *calibrated(QUIET, 5).setup())
    assert found.time[20] == pytest.approx(late[0], abs=0.2 * QUIET.time_scale)
    assert found.amplitude[20] == pytest.approx(-2.1, rel=0.15)


def test_exact_times_through_a_slower_filter_are_rescaled_until_they_fit():
    def machine(scale):
        return Machine([Channel(Rational(np.array([1, 2.5]) / scale), IntegrateAndFire(0.02 * scale**2))])

    truth = stream(6, (8, 10))
    assert_recovered(decode(fire(machine(1.003), truth), machine(1)), truth, time=1e-8, amplitude=1e-8)


def test_a_state_that_fits_nothing_is_started_afresh():
    machine, truth = paper_machine(0.05, timing=1e-4), stream(70, (2.5, 4))
    run = Run(machine, Signal(), tabulate(machine, Signal()), None)
    run.tracker.state.components["value"][0], run.tracker.state.covariance[0, 0] = 0.2, 1e-12
    found = run.add(fire(machine, truth, seed=0), last=True)[-10:]
    assert not found["doubts"].any() and found["time"] == pytest.approx(truth.time[-10:], abs=1e-3)


def assumptions(machine):
    return Assumptions.of(machine, Signal(), tabulate(machine, Signal()))


def test_only_a_stream_that_has_fitted_earns_a_full_search_after_a_restart():
    history = History(assumptions(paper_machine(0.05)))
    assert not history.restart(0)
    history.note_plain(1000, None)
    assert [history.restart(1000) for _ in range(5)] == [True] * 4 + [False]


@pytest.mark.parametrize(("doubt", "is_bent"), [(Doubt.FEW_ROWS, True), (Doubt.UNRESOLVED, False)])
def test_an_event_that_may_be_a_pair_which_cancels_bends_those_in_its_tail(doubt, is_bent):
    assumed = assumptions(paper_machine(0.05))
    events = [Event(0.0, 1.0, doubts=doubt), Event(assumed.responses.core, 1.0)]
    doubt_neighbours(SimpleNamespace(assumed=assumed, window=SimpleNamespace(tails=as_table([]))), events, -9)
    assert (events[1].doubts == Doubt.BENT) == is_bent


def test_distortion_in_pile_up_is_no_change_of_the_kernel():
    board = Board(
        poles=(1.369, 2.646, 3.814), noise=2e-4, trip_noise=1.2e-4, distortion=2.94e-3, missed=0.009
    )
    truth = events_for(board, 1000, 114, mean_spacing=6)[:250]
    found = decode(spikes_of(board, truth, 114), *calibrated(board, 114).setup())
    assert np.mean(found.status[-50:] == "ok") > 0.7


@pytest.mark.parametrize(("sign", "is_resolved"), [(1, True), (-1, False)])
def test_a_close_pair_that_cancels_is_unresolved_however_exact(sign, is_resolved):
    events = [Event(0.0, 1.0, 1e-12, 1e-12), Event(0.02, sign, 1e-12, 1e-12)]
    assert _is_resolved(assumptions(paper_machine(0.05)), events[0], events) == is_resolved


@pytest.mark.parametrize(("spacing", "status"), [(0.9, "gap"), (1.9, "ok")])
def test_a_gap_reaches_further_among_events_that_overlap(spacing, status):
    machine, truth = paper_machine(0.03), Events([2.0, 13.0 - spacing, 13.0], [1.0, 1.5, 1.2])
    found = decode(replace(fire(machine, truth), gaps=[[9.5, 9.6]]), machine)
    assert found.status[-1] == status


def test_a_held_out_event_that_comes_back_in_pieces_counts_by_their_sum(monkeypatch):
    time, unit = np.arange(8.0) * 5, np.ones(9)
    status = ["uncertain"] * 2 + ["ok"] * 7
    found = DecodedEvents([-0.01, *time], [0.4, 0.6, *unit[2:]], 1e-3 * unit, 1e-3 * unit, status)
    monkeypatch.setattr(known_events, "decode_events", lambda *_: found)
    known, machine = SimpleNamespace(times=time, sizes=unit[1:]), paper_machine(0.05)
    held_out = known_events.KnownEvents.decoded_again(known, Spikes([], [], []), 0.0, None, lambda _: machine)
    assert held_out.amplitude_error == pytest.approx(0)
