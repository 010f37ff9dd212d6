"""The harder board of `python -m benchmarks.unknown_boards`."""

from benchmarks.unknown_boards import try_board


def test_a_filter_that_calibration_knows_nothing_of():
    result = try_board("CR-RC-RC bipolar shaper")
    assert (result.found, result.missed, result.invented) == (16, 0, 0)
    assert result.time_rms < 2e-4 and result.amplitude_rms < 5e-4
