"""The paper's methods with no fit behind them."""

import numpy as np
import pytest

from temloop import Decoder, InputError, decode, load_scenario, read_events, read_spikes
from temloop.decoder.events.tracker import Tracker
from tests.host.machines import CASES, EXACT_CASES, fire, paper_machine, rms, stream


@pytest.fixture(autouse=True)
def no_estimator(monkeypatch):
    monkeypatch.setattr(Tracker, "step", None)


@pytest.mark.parametrize(("method", "limit"), [("ideal", 1e-5), ("approx", 3e-3)])
@pytest.mark.parametrize("name", EXACT_CASES)
def test_spikes_from_an_independent_encoder(name, method, limit):
    scenario, truth = load_scenario(CASES / name / "scenario.toml"), read_events(CASES / name / "truth.csv")
    spikes = read_spikes(CASES / name / "spikes.csv")
    found = decode(spikes, scenario.machine, scenario.signal, method=method, alone=True)
    np.testing.assert_allclose(found.time, truth.time, rtol=0, atol=limit * scenario.machine.time_scale)
    np.testing.assert_allclose(found.amplitude, truth.amplitude, rtol=limit)
    assert set(found.status) == {"ok"}


@pytest.mark.parametrize("method", ["ideal", "approx"])
def test_error_bars_cover_the_methods_own_error(method):
    machine, truth = paper_machine(0.05, timing=1e-4), stream(60, (2.5, 3.5))
    found = decode(fire(machine, truth), machine, method=method, alone=True)
    assert list(found.status) == ["ok"] * 60
    assert 0.7 < rms((found.time - truth.time) / found.time_std) < 1.3


@pytest.mark.parametrize("method", ["ideal", "approx"])
def test_overlap_is_beyond_them_and_they_say_so(method):
    machine, truth = paper_machine(0.05), stream(8, (0.5, 0.9))
    found = decode(fire(machine, truth), machine, method=method, alone=True)
    # The last event outlasts the others, and so has spikes of its own.
    assert len(found) > 1 and "ok" not in found.status[:-1]
    assert found.status[-1] != "ok" or found.time[-1] == pytest.approx(truth.time[-1], abs=1e-3)


def test_the_refined_method_has_no_such_form():
    with pytest.raises(InputError, match="only the methods ideal and approx run alone"):
        Decoder(paper_machine(0.05), alone=True)
