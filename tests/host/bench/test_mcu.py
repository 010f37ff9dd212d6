import numpy as np
import pytest

from temloop.bench.mcu import capture, transmit
from temloop.cli.emulate import ProfileName
from temloop.commands.emulate import emulate, plan_faults
from temloop.model.errors import InputError
from temloop.model.records import Spikes
from temloop.scenario import load_scenario
from temloop.scenario.mcu import PROFILES, McuSettings

SPIKES = Spikes([0.001, 0.002, 0.5], [0, 1, 0], [1, -1, 1])
TABLE = "time,channel,polarity\n0.001,0,1\n0.002,1,-1\n"


def test_the_pty_changes_nothing():
    through_pty = capture(SPIKES, McuSettings(), duration=0.75, seed=3)
    assert through_pty.data == transmit(SPIKES, McuSettings(), duration=0.75, seed=3).data
    assert through_pty.spikes.time.tolist() == SPIKES.time.tolist()
    assert through_pty.spikes.until == 0.75 and through_pty.statistics.ended


def test_no_spikes_is_a_valid_stream():
    result = capture(Spikes([], [], []), McuSettings(), duration=0.1, seed=0)
    assert (len(result.spikes), result.spikes.until, result.statistics.problems()) == (0, 0.1, [])


def test_a_key_overrides_its_profile():
    board = (
        load_scenario("rc-espline").with_values({"board": {"profile": "stm32f4", "counter_bits": 16}}).board
    )
    assert (board.clock, board.counter_bits, board.channels) == (84e6, 16, 4)
    assert set(ProfileName) == set(PROFILES)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"board.interrupt_latency": "3ms"}, "half the counter's wrap"),
        ({"board.clock": 1000.5}, "whole number"),
    ],
)
def test_an_impossible_board_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        load_scenario("rc-espline").with_values(values)


def test_faults_fall_on_spikes_and_silences_between_them():
    times = np.array([0.1, 0.2, 5.2, 5.3])
    flip, silence, reset = plan_faults(["flip", "silence", "reset@0.25"], times, seed=1)
    assert flip.time in times and (silence.time, reset.time) == (2.7, 0.25)
    assert len({plan_faults(["flip"], times, seed)[0].time for seed in range(20)}) == 4


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"board": McuSettings(profile="atmega328p")}, "channel 1, but board.channels is 1"),
        (TABLE.replace("0.001", "-0.001"), {}, "clock starts at 0"),
        (TABLE + "1.7e9,0,1\n", {}, "plays at most"),
        (TABLE + "# gap 0.002 0.003\n0.004,0,1\n", {}, "only its recording"),
        (TABLE, {"faults": ["flips"]}, "they are flip, drop"),
        (TABLE, {"faults": ["flip@soon"]}, "written like flip@0.05"),
        (TABLE, {"speed": 0}, "above 0"),
        (TABLE, {"engine": "spice"}, "not a scenario"),
    ],
)
def test_the_emulator_refuses_before_it_opens_a_port(tmp_path, table, options, message):
    (tmp_path / "spikes.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        emulate(tmp_path / "spikes.csv", tmp_path / "port", notify=pytest.fail, **options)


@pytest.mark.parametrize(
    ("link", "message"),
    [("spikes.csv", "exists"), ("no/port", "can't be served"), ("socket://:99999", "127.0.0.1")],
)
def test_a_bad_link_is_refused(tmp_path, monkeypatch, link, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spikes.csv").write_text(TABLE)
    with pytest.raises(InputError, match=message):
        emulate("spikes.csv", link, notify=pytest.fail)
    assert (tmp_path / "spikes.csv").read_text() == TABLE


@pytest.mark.parametrize(("changes", "engine"), [({}, "model"), ({"engine": "spice"}, "spice")])
def test_the_emulator_takes_an_engine_that_was_set_after_loading(changes, engine, tmp_path):
    def stop(sentence):
        raise RuntimeError(sentence)

    with pytest.raises(RuntimeError, match=f"engine {engine},"):
        emulate(load_scenario("rc-espline").with_values(changes), tmp_path / "port", notify=stop)
