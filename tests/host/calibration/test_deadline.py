import time

from temloop import calibrate
from temloop.calibration.deadline import given_up_at
from tests.host.rough_board import Board, events_for, spikes_of


def test_a_calibration_is_given_up_only_within_a_block_whose_time_has_passed():
    known, made = events_for(Board(), 12, 0), []
    spikes = spikes_of(Board(), known, 0)
    with given_up_at(time.process_time()):
        made.append(calibrate(spikes, known))
    assert not made and calibrate(spikes, known).quality.events == 12
