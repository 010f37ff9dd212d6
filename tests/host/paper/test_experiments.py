"""The paper's experiments at a small size, against its printed figures and closed forms."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from temloop.cli import build_app
from temloop.model.encoder import encode
from temloop.model.errors import InputError
from temloop.model.records import DecodedEvents, Events, Spikes
from temloop.model.signal import Signal
from temloop.model.triggers import IntegrateAndFire
from temloop.paper.density import keep_needed
from temloop.paper.mixed_signs import outcome
from temloop.paper.reproduce import EXPERIMENTS, reproduce_paper
from temloop.paper.results import Effort
from temloop.paper.setups import burst_errors, even_kernels, machine_of


def run(name, trials):
    class Small(Effort):
        def trials(self, full):
            return trials

    return EXPERIMENTS[name](Small(np.random.default_rng(0), True, lambda done: None)).rows


def column(rows, name):
    return np.array([row[name] for row in rows])


def test_the_crossing_table_matches_the_paper():
    rows = run("crossing-table", 10)
    assert column(rows, "least f (Hz), ours").tolist() == [1.25, 1.75, 1.75]
    np.testing.assert_allclose(column(rows, "spikes/s, ours"), [2.5, 7, 14], rtol=0.02)
    assert column(rows, "error, refined").max() < 1e-6


def test_the_firing_table_matches_the_papers_formulas():
    rows = run("firing-table", 30)
    np.testing.assert_allclose(
        column(rows, "C_T, its formula"), [0.1207, 0.0937, 0.01143, 0.112, 0.0113], 4e-3
    )
    # The paper's counts. Its third is 15 % low: see the errata.
    ratios = column(rows, "spikes, ours") / [44.8, 56.21, 202.24, 43.25, 413.3]
    np.testing.assert_allclose(np.delete(ratios, 2), 1, atol=0.1)
    assert column(rows, "error, refined").max() < 1e-8


def test_the_b_spline_beats_the_printed_errors():
    printed, *ours = run("b-spline", 10)
    for name in ("time MSE", "amplitude MSE"):
        assert column(ours, name).max() < printed[name]
    assert not column(ours, "missed").any()


def test_noisy_steps_beat_the_printed_errors_at_the_printed_snr():
    rows = run("noisy-steps", 20)
    np.testing.assert_allclose(column(rows, "SNR (dB), ours"), [43.33, 29.63, 23.38], atol=2)
    assert (column(rows, "ε_t, ours") < [2.61e-4, 0.0015, 0.0042]).all()
    assert (column(rows, "SER (dB), ours") > [43.11, 24.59, 22.83]).all()
    assert not column(rows, "missed").any()


def test_noisy_diracs_beat_the_printed_errors(monkeypatch):
    monkeypatch.setattr("temloop.paper.noise.SNRS", (20,))
    coarse, fine = run("noisy-diracs", 20)
    assert max(coarse["time MSE, ours"], fine["time MSE, ours"]) < 2.5e-3
    assert fine["amplitude MSE, ours"] < 1.17e-3
    # No decoder can tell a Dirac from the noise value at its own grid point: Σa² = 7/3 in each 3 s.
    assert fine["amplitude MSE, bound"] > 7 / 3 / (3 * 64) * 0.01


def test_mixed_signs_are_perfect_or_owned_up_to():
    rows = run("mixed-signs", 20)
    assert column(rows, "perfect, ours").mean() > 0.96
    assert not column(rows, "wrong but ok").any()


@pytest.mark.parametrize(
    ("times", "statuses", "expected"),
    [
        ([1, 2], ["ok", "ok"], "perfect"),
        ([1, 2.1], ["ok", "misfit"], "flagged"),
        ([1, 2.1], ["misfit", "ok"], "wrong but ok"),
        ([1], ["ok"], "wrong but ok"),
        ([], [], "wrong but ok"),
    ],
)
def test_a_failure_without_a_flag_is_never_excused(times, statuses, expected):
    ones = np.ones(len(times))
    decoded = DecodedEvents(times, ones, ones, ones, statuses)
    assert outcome(Spikes([1.5], [0], [1]), decoded, Events([1, 2], [1, 1])) == expected


def test_an_invented_event_spoils_only_its_own_burst():
    errors = burst_errors(Events([1, 1.2, 5, 5.1, 5.2], np.ones(5)), Events([1, 1.2, 5, 5.2], np.ones(4)), 2)
    assert errors.tolist() == [0, math.inf]


def test_eight_spikes_a_burst_are_enough_and_beat_uniform_sampling_past_the_papers_limit():
    rows = run("density", 5)
    assert column(rows, "perfect from those kept").min() == 1
    for row in rows:
        assert row["kept, ours"] == 8
        assert np.sign(round(row["uniform"] - 8, 9)) == np.sign(row["S (s)"] - 1.6)


def test_keeping_spikes_looks_at_no_later_ones():
    machine, signal = (
        machine_of(even_kernels(2), IntegrateAndFire(0.11)),
        Signal(burst_size=2, burst_span=0.2),
    )
    spikes = encode(machine, signal, Events([1, 1.2, 4, 4.1], [1, 2, -1, -1.5]))
    kept = keep_needed(spikes, machine, signal)
    np.testing.assert_allclose(kept.gaps[:, 1], [3.2, 6.1])
    early = spikes.time <= kept.time[7]
    cut = replace(
        spikes, time=spikes.time[early], channel=spikes.channel[early], polarity=spikes.polarity[early]
    )
    assert keep_needed(cut, machine, signal).gaps.tolist() == kept.gaps[:1].tolist()


def test_the_command_prints_and_saves_tables_and_figures(tmp_path):
    result = CliRunner().invoke(
        build_app(), ["paper", "--quick", "--only", "recoveries", "--out", str(tmp_path)]
    )
    assert result.exit_code == 0
    assert result.stdout in (tmp_path / "results.md").read_text()
    assert (tmp_path / "recoveries.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "recoveries.csv").read_text().splitlines()))
    assert len(rows) == 8
    assert max(float(row["worst error, ideal"]) for row in rows) < 1e-6


def test_bad_options_are_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="'noise' is not an experiment"):
        reproduce_paper(tmp_path, only=["noise"])
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="can't be made a folder"):
        reproduce_paper(tmp_path / "file")
