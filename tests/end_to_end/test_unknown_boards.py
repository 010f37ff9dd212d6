import pytest

from benchmarks.unknown_boards import BOARDS, try_board


@pytest.mark.parametrize("name", BOARDS)
def test_a_filter_that_calibration_knows_nothing_of(name):
    result = try_board(name)
    assert (result.found, result.missed, result.invented) == (16, 0, 0)
    assert result.time_rms < 2e-4 and result.amplitude_rms < 5e-4
