"""`design --from` and `run`, on recordings that are made here."""

import numpy as np
import pytest

from temloop import InputError, design_from_file, read_events, run_scenario
from temloop.design.survey import survey_pulses
from temloop.scenario import parse_scenario

RANDOM = np.random.default_rng(4)
TIME = np.arange(4000) / 500
PEAKS, SIZES = 0.5 + 0.6 * np.arange(12) + RANDOM.uniform(0, 0.2, 12), RANDOM.uniform(30, 60, 12)
BASELINE = 900 + 3 * np.sin(2 * TIME) + RANDOM.normal(0, 0.3, len(TIME))
PULSES = BASELINE - np.exp(-0.5 * ((TIME[:, None] - PEAKS) / 0.012) ** 2) @ SIZES
STEPS = BASELINE + (1 + np.tanh((TIME[:, None] - PEAKS) / 0.004)) / 2 @ (SIZES * np.tile([1, -1], 6))


def saved(folder, time, value):
    np.savetxt(
        folder / "in.csv", np.column_stack([time, value]), delimiter=",", header="time,value", comments=""
    )
    return folder / "in.csv"


@pytest.mark.parametrize(
    ("kind", "value", "signs"), [("pulses", PULSES, -1), ("steps", STEPS, np.tile([1, -1], 6))]
)
def test_events_come_back_in_the_files_own_time_and_unit(tmp_path, kind, value, signs):
    scenario = parse_scenario(design_from_file(saved(tmp_path, 100 + TIME, value), kind))
    run_scenario(scenario.with_values({"calibration.count": 24}), tmp_path / "out")
    found = read_events(tmp_path / "out" / "file-events.csv")
    assert found.time == pytest.approx(100 + PEAKS, abs=0.005)  # within the edge
    assert found.amplitude == pytest.approx(signs * SIZES, rel=0.06)


def test_a_long_edge_and_a_lobe_after_it_make_one_event():
    shape = np.interp(TIME[:, None] - PEAKS, [-0.024, 0, 0.006, 0.016], [0, 1, -0.25, 0])
    found = survey_pulses(BASELINE + shape @ SIZES)
    assert found.places / 500 == pytest.approx(PEAKS, abs=0.003)


def test_noise_alone_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"in\.csv: has no events that stand out"):
        design_from_file(saved(tmp_path, TIME, RANDOM.normal(size=len(TIME))), "pulses")
