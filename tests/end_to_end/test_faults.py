"""A small share of `python -m benchmarks.faults`. The link's faults need no circuit, so the model plays."""

from dataclasses import replace
from functools import cache

import pytest

from benchmarks.faults import BENCHES, FAILURES, campaign, make_bench, trial
from temloop.link import receiver
from temloop.model.records import Events


@cache
def bench_of(settings):
    return make_bench(*settings[:2])


@pytest.mark.parametrize("settings", BENCHES, ids=lambda settings: "-".join(settings[:2]))
def test_no_fault_gives_a_wrong_spike_or_a_wrong_ok(settings):
    counts = campaign(bench_of(settings), range(30))
    assert {name: counts[name] for name in FAILURES} == dict.fromkeys(FAILURES, 0)
    assert counts["flagged"] > 10 and counts["ok"] > 200 and counts["untouched"] > 200


def test_a_doubt_does_not_outlive_the_faint_event_that_caused_it():
    assert not trial(bench_of(BENCHES[0]), "slow-uart", 349)["distant changed"]


def test_a_misfit_where_a_stream_is_joined_is_not_taken_for_a_wrong_kernel():
    assert not trial(bench_of(BENCHES[5]), "join", 6554)["distant changed"]


def test_the_checks_can_fail(monkeypatch):
    bench = bench_of(BENCHES[1])
    wrong_truth = Events(bench.truth.time + 0.002 * bench.machine.time_scale, bench.truth.amplitude)
    assert trial(replace(bench, truth=wrong_truth), "flip", 1)["wrong ok"] > 0

    split = receiver.protocol.split_words
    monkeypatch.setattr(receiver.protocol, "split_words", lambda words: split(words ^ 16))
    counts = trial(bench, "flip", 1)
    assert counts["wrong spikes"] > 0 and counts["missing outside gaps"] > 0
