import io

from temloop.link.statistics import LinkStatistics
from temloop.link.status import StatusLine, describe

EARLIER = LinkStatistics(bytes=1000, spikes=100, baud=100_000, duration=1.0)
NOW = LinkStatistics(bytes=11_000, spikes=2100, lost_spikes=3, baud=100_000, duration=3.0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_rate_and_load_are_recent_and_counts_are_totals():
    assert describe(NOW, 7, EARLIER) == "3.00 s, 2100 spikes, 1000 spikes/s, 7 events, 3 lost, link load 50%"


def test_a_terminal_gets_a_line_that_makes_way_for_messages():
    status = StatusLine(terminal := Terminal())
    status.update(NOW, None)
    status.say("hello")
    line = describe(NOW, None)
    assert terminal.getvalue() == f"{line}\r{' ' * (len(line) + 2)}\rhello\n"


def test_a_log_gets_no_redrawing():
    status = StatusLine(log := io.StringIO())
    status.update(NOW, None)
    status.say("hello")
    assert log.getvalue() == "hello\n"
