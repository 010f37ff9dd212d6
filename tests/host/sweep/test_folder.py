"""Planning, saving and resuming. Most of these use stand-in workers; test_workers.py has the real ones."""

import csv
import json
import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from temloop.cli import main
from temloop.model.errors import InputError, TemloopError
from temloop.scenario import parse_scenario
from temloop.sweep import figures, run
from temloop.sweep.journal import open_journal
from temloop.sweep.plan import parse_grid, plan_points
from temloop.sweep.results import Board, Marks, Reference, Spread
from temloop.sweep.run import sweep_scenario
from temloop.sweep.tables import format_text
from temloop.sweep.tasks import Task, perform

SAMPLE = Path(__file__).parents[2] / "samples" / "sweep-v1.jsonl"
SPREAD = Spread(rms=1e-5, mean=0.0, worst=2e-5, coverage=1.0)
CLEAN = Marks(found=4, missed=0, invented=0, flagged=0, errors={"time": SPREAD, "amplitude": SPREAD})
DRAW = figures.draw_figures


class StandIn:
    """Answers at once, fails the (point, seed) pairs in `failing`, and notes the boards it was asked for."""

    def __init__(self):
        self.asked, self.failing = [], set()

    def __call__(self, tasks):
        for task in tasks:
            key = (task.blank.point, getattr(task.blank, "seed", task.blank.kind))
            self.asked += [key] * isinstance(task.blank, Board)
            if key in self.failing:
                yield task.failed("=it broke")
            elif isinstance(task.blank, Board):
                names = ["own", "shared"][: 1 + ("shared.json" in task.files)]
                yield replace(task.blank, marks=dict.fromkeys(names, CLEAN))
            else:
                yield replace(
                    task.blank, **{"calibration": "{}"} if isinstance(task.blank, Reference) else {}
                )


@pytest.fixture
def workers(monkeypatch):
    stand_in = StandIn()
    monkeypatch.setattr(run, "local_workers", contextmanager(lambda jobs: (yield stand_in)))
    monkeypatch.setattr(figures, "draw_figures", lambda summary: {})
    return stand_in


def test_grid_values_are_written_as_in_a_scenario():
    options = ["a.b=1%, 5%", "c = [2,3],[4,5]", "d=E12,E24", "e=1e-3,true"]
    assert parse_grid(options) == {
        "a.b": ["1%", "5%"],
        "c": [[2, 3], [4, 5]],
        "d": ["E12", "E24"],
        "e": [1e-3, True],
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--vary", "circuit.tolerance"], "write a key and its values"),
        (["--vary", "circuit.tolerence=1%"], "did you mean circuit.tolerance"),
        (["--vary", "circuit.tolerance=1%,50%"], "circuit.tolerance: must be less"),
        (["--vary", "circuit.tolerance=1%,1%"], "each given once"),
        (["--vary", "title=a", "--vary", "title=b"], "given twice"),
        (["--vary", "seed=1,2"], "use --seed"),
        (["--vary", "circuit.trip_level=40"], "trip_level is 40 V"),
        (["--ideal", "--vary", "circuit.tolerance=1%"], "no effect with --ideal"),
        (["--ideal", "--engine", "spice"], "is for the model engine"),
        (["--boards", "1000000"], "100,000 boards"),
        (["--scheduler", "127.0.0.1:port"], "is no address like"),
        (["--scheduler", "udp://127.0.0.1:1"], "is no address like"),
        (["--jobs", "0"], "--jobs takes"),
        (["--time-limit", "0"], "time_limit"),
        (["--amplitude-limit", "lots"], "finite number"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, capsys, options, message):
    with pytest.raises(SystemExit) as ended:
        main(["sweep", "plain-rc", "--out", str(tmp_path / "out"), *options])
    assert ended.value.code == 2 and message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_missing_ngspice_is_said_at_once(small, tmp_path, monkeypatch):
    monkeypatch.setenv("NGSPICE_LIBRARY_PATH", str(tmp_path / "none.so"))
    with pytest.raises(TemloopError, match="--engine model needs no ngspice"):
        sweep_scenario(small.with_values({"engine": "spice"}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_more_boards_or_other_limits_run_nothing_twice(small, tmp_path, workers):
    sweep_scenario(small, tmp_path, boards=2)
    retitled = parse_scenario(f'title = "new"  # and a comment\n{small.source.text}')
    assert sweep_scenario(retitled, tmp_path, boards=3).findings[0].tallies["own"].passed == 3
    strict = sweep_scenario(small, tmp_path, boards=2, limits=run.Limits(time=1e-6))
    assert workers.asked == [(0, 0), (0, 1), (0, 2)] and strict.findings[0].tallies["own"].over == 2


def test_a_failure_is_recorded_and_tried_again_next_time(small, tmp_path, workers):
    workers.failing, warnings = {(1, 1)}, []
    options = {"boards": 2, "vary": {"circuit.tolerance": ["1%", "5%"]}, "warn": warnings.append}
    summary = sweep_scenario(small, tmp_path, **options)
    assert "circuit.tolerance = 5%, seed 1 failed: =it broke" in warnings
    assert [
        point["own"]["yield"] for point in json.loads((tmp_path / "summary.json").read_text())["points"]
    ] == [
        1.0,
        0.5,
    ]
    last = list(csv.DictReader((tmp_path / "boards.csv").read_text().splitlines()))[-1]
    assert (last["circuit.tolerance"], last["verdict"], last["failure"]) == ("5%", "failed", "'=it broke")
    assert DRAW(summary).keys() == {"sweep.png", "points/0.png", "points/1.png"}
    workers.asked, workers.failing = [], set()
    assert sweep_scenario(small, tmp_path, **options).findings[1].tallies["own"].passed == 2
    assert workers.asked == [(1, 1)]


def test_boards_go_on_without_a_shared_calibration(small, tmp_path, workers):
    workers.failing, warnings = {(0, "reference")}, []
    assert list(sweep_scenario(small, tmp_path, boards=1, warn=warnings.append).findings[0].tallies) == [
        "own"
    ]
    assert "there is no shared calibration: =it broke" in warnings
    workers.failing = set()
    assert sweep_scenario(small, tmp_path, boards=1).findings[0].tallies["shared"].passed == 1


def test_a_sweep_with_no_result_fails(small, tmp_path, workers):
    workers.failing = {(0, 0)}
    with pytest.raises(TemloopError, match="every board failed"):
        sweep_scenario(small, tmp_path, boards=1)


def test_identical_boards_are_owned_up_to(small, tmp_path, workers):
    warnings = []
    summary = sweep_scenario(small, tmp_path, ideal=True, warn=warnings.append)
    assert "No parts vary" in format_text(summary) and "every board is the same machine" in warnings[0]


@pytest.mark.parametrize("key", ["machine.offset", "circuit.opamp.slew_rate"])
def test_a_key_that_changes_nothing_is_warned_of(small, tmp_path, workers, key):
    warnings = []
    sweep_scenario(small, tmp_path, boards=1, vary={key: [1e-9, 2e-9]}, warn=warnings.append)
    assert sum(sentence.startswith(f"{key} has no effect") for sentence in warnings) == 1


def test_another_sweeps_folder_is_refused_and_left_alone(small, tmp_path, workers):
    events, out = tmp_path / "events.csv", tmp_path / "out"
    events.write_text("time,amplitude\n0.002,3\n")
    scenario = small.with_values({"stimulus": {"events": str(events)}})
    sweep_scenario(scenario, out, boards=1)
    before = (out / "results.jsonl").read_bytes()

    def refused(message, scenario, **options):
        with pytest.raises(InputError, match=f"holds another sweep: .*{message}"):
            sweep_scenario(scenario, out, **options)

    refused("scenario", scenario.with_values({"machine.threshold": 1e-8}))
    refused("seed 0, not 5", scenario.with_values({"seed": 5}))
    refused("grid", scenario, vary={"board.clock": ["8M"]})
    refused("ideal", scenario, ideal=True)
    events.write_text("time,amplitude\n0.002,4\n")
    refused("a file that it refers to", scenario)
    assert (out / "results.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("summary.json", "{}", "is not from a sweep"),
        ("results.jsonl", "my notes\n", "is not a sweep's"),
        ("results.jsonl", '{"format": "temloop-sweep", "version": 2}\n', "format version 2"),
    ],
)
def test_other_files_are_not_replaced(small, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        sweep_scenario(small, tmp_path)
    assert (tmp_path / name).read_text() == content


def test_the_first_format_stays_readable_and_damage_is_named(tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    with open_journal(path, {"seed": 0}) as journal:
        assert journal.boards[0, 0].marks["own"].found == 4 and not journal.boards[0, 0].failure
        assert json.loads(journal.references[0].calibration)["format"] == "temloop-calibration"
        assert journal.sensitivities[0].effects["ch0.integrator.R1"]["amplitude"].mean < 0
        with pytest.raises(InputError, match="another sweep is running"), open_journal(path, {}):
            pass
    path.write_bytes(SAMPLE.read_bytes() + b'{"kind": "board"}\n')
    with pytest.raises(InputError, match="line 5: is damaged"), open_journal(path, {}):
        pass


def test_the_model_sweeps_a_users_filter_and_says_where_it_cannot_forecast(small, tmp_path):
    bent = ".subckt mine in out\nR1 in out 1k\nC1 out 0 1u\nB1 out 0 I=5m*V(out)*V(out)*V(out)\n.ends\n"
    (tmp_path / "mine.cir").write_text(bent)
    scenario = small.with_values({"circuit.filter.file": str(tmp_path / "mine.cir")})
    (point,) = plan_points(scenario, {}, boards=1, ideal=False)
    board = perform(Task(Board(point=0, seed=1), "small", point.files, False))
    assert board.marks["own"].found == 4 and any("can't forecast mine" in each for each in board.warnings)


def test_a_task_carries_its_files_and_returns_its_failure(small, tmp_path):
    events = tmp_path / "events.csv"
    events.write_text("time,amplitude\n0.002,3\n0.007,-2\n")
    scenario = small.with_values({"stimulus": {"events": str(events)}})
    good, bad = plan_points(scenario, {"circuit.trip_level": [1, 40]}, boards=1, ideal=False)
    events.unlink()
    board = perform(Task(Board(point=0, seed=1), "small", good.files, False))
    assert board.marks["own"].found == 2 and board.marks["own"].errors["time"].rms < 1e-3
    assert "trip_level is 40 V" in perform(Task(Board(point=1, seed=1), "small", bad.files, False)).failure
