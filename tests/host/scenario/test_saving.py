import shutil

from temloop.bench.stimulus import draw_stimulus
from temloop.files.outputs import write_files
from temloop.scenario import example_text, load_scenario
from temloop.scenario.saving import portable_files


def test_saved_scenario_stands_alone_with_its_seed_changes_and_comments(tmp_path):
    source, out = tmp_path / "source", tmp_path / "out"
    head = example_text("rc-espline").partition("[stimulus]")[0]
    tail = """
        [stimulus]
        events = "test/events.csv"
        [calibration]
        events = "known/events.csv"
        [circuit.filter]
        file = "my filter.lib"
    """
    tables = {"test/events.csv": "time,amplitude\n1,2\n", "known/events.csv": "time,amplitude\n3,4\n"}
    write_files(source, {"s.toml": head + tail, "my filter.lib": "* a filter\n", **tables})
    scenario = load_scenario(source / "s.toml").with_values({"seed": 5, "board.jitter": "10n"})
    write_files(out, portable_files(scenario, out))
    shutil.rmtree(source)

    saved = load_scenario(out.rename(tmp_path / "moved") / "scenario.toml")
    assert (saved.seed, saved.machine, saved.board.jitter) == (5, scenario.machine, 1e-8)
    assert "# two pieces, so T = 1 ms" in saved.source.text
    assert draw_stimulus(saved, "test", seed=0).events.time.tolist() == [1]
    assert draw_stimulus(saved, "calibration", seed=0).events.time.tolist() == [3]
    assert saved.circuit.filter[0].file.read_text() == "* a filter\n"
    assert portable_files(saved, tmp_path / "moved") == {"scenario.toml": saved.source.text}


def test_a_model_that_includes_others_is_left_in_place(tmp_path):
    (tmp_path / "opamp.lib").write_text(".INCLUDE inner.lib\n")
    scenario = load_scenario("rc-espline").with_values({"circuit.opamp.file": tmp_path / "opamp.lib"})
    write_files(tmp_path / "out", portable_files(scenario, tmp_path / "out"))
    assert load_scenario(tmp_path / "out/scenario.toml").circuit.opamp.file == tmp_path / "opamp.lib"
