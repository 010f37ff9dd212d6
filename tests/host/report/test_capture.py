"""`decode --report`."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest

from temloop import Decoder, Events, SigmaDelta, Signal, Waveform, load_scenario
from temloop.bench.mcu import transmit
from temloop.equations import residuals
from temloop.equations.reading import Equations
from temloop.equations.responses import tabulate
from temloop.files.tables import format_spikes
from temloop.model.records import DecodedEvents, Spikes
from temloop.report.capture_figures import close_up_figure, overview_figure, sizes_figure
from temloop.report.logbook import Logbook
from temloop.scenario.mcu import McuSettings
from tests.host import waveforms
from tests.host.machines import fire, only, paper_machine, stamped, stream, timed

MACHINE = load_scenario("paper-stream").machine
EVENTS = stream(30, (2.5, 3.5), scale=MACHINE.time_scale)


def reported(temloop, path):
    page = path.parent / "report.html"
    code, out, said = temloop("decode", path, "--scenario", "paper-stream", "--report", page)
    assert code == 0, said
    assert out == temloop("decode", path, "--scenario", "paper-stream")[1]
    return page.read_text("utf-8")


def verdict(page):
    return html.unescape(re.search(r'class="verdict[^>]*>([^<]*)', page)[1]).strip()


def test_a_sound_board_and_a_name_that_stays_text(temloop, tmp_path):
    (path := tmp_path / "<script>.bin").write_bytes(
        transmit(fire(MACHINE, EVENTS), McuSettings(), duration=0, seed=0).data
    )
    page = reported(temloop, path)
    assert verdict(page) == "The board is sound." and "30 are ok" in page and "bad frames" in page
    assert "<script" not in page and "&lt;script&gt;.bin" in page
    assert {address[:5] for address in re.findall(r'src="([^"]*)', page)} == {"data:"}


def test_another_filter_and_a_gap_need_attention(temloop, tmp_path):
    channel = MACHINE.channels[0]
    slower = replace(channel, kernel=replace(channel.kernel, support=1.2 * channel.kernel.support))
    spikes = fire(replace(MACHINE, channels=[slower]), EVENTS)
    gap = spikes.time[[100, 120]]
    holed = only(spikes, (spikes.time <= gap[0]) | (spikes.time >= gap[1]), gaps=[gap])
    (path := tmp_path / "spikes.csv").write_text(format_spikes(holed))
    assert re.match(r"The board needs attention: .*are flagged.*were lost", verdict(reported(temloop, path)))


def test_no_spikes(temloop, tmp_path):
    (path := tmp_path / "spikes.csv").write_text(format_spikes(Spikes.join([])))
    assert "it fired no spikes" in verdict(reported(temloop, path))


def test_a_reset_keeps_the_events_of_both_clocks(temloop, tmp_path):
    spikes = stamped(fire(MACHINE, EVENTS), 1e-6 * MACHINE.time_scale)
    text = format_spikes(spikes) + format_spikes(replace(spikes, restarted=True), header=False)
    (path := tmp_path / "spikes.csv").write_text(text)
    assert "30 of 60 events are flagged" in verdict(reported(temloop, path))


def test_flagged_sizes_off_the_scale_are_counted_and_make_no_false_peak():
    sizes, statuses = np.array([1.0, 2, 3, 1.5, -9, 0.1]), np.repeat(["ok", "misfit"], 3)
    axes = sizes_figure(DecodedEvents(np.arange(6.0), sizes, np.ones(6), np.ones(6), statuses)).axes[0]
    assert sum(bar.get_height() for bar in axes.patches) == 4
    assert axes.get_legend().get_texts()[1].get_text() == "flagged (2 off the scale)"


def test_the_close_up_shows_the_first_event_after_many_idle_spikes():
    spikes, machine = timed(SigmaDelta(0.1, 4), events := Events([80.0], [1.5]))
    log, decoder = Logbook(), Decoder(machine)
    log.note(spikes, decoder.feed(spikes), decoder)
    log.note(None, decoder.finish(), decoder)
    start, end = (
        close_up_figure(log, residuals.of_events(machine, Signal(), spikes, events)).axes[2].get_xlim()
    )
    assert 60 < start < 80 and end > 81


def test_a_short_batch_draws_no_peak_in_the_spike_rate():
    """Every second has ten spikes, a millisecond apart."""
    time = (np.arange(601.0)[:, None] + 1e-3 * np.arange(10)).ravel()
    log, decoder = Logbook(), Decoder(MACHINE)
    for part in np.split(time, [3001, 3010, 3011]):
        log.note(
            Spikes(part, np.zeros(len(part), int), np.ones(len(part), int)), DecodedEvents.join([]), decoder
        )
    rates = overview_figure(log).axes[1].patches[0].get_data().values
    assert rates == pytest.approx(10, rel=0.1)


def test_events_one_percent_too_small_leave_one_percent_of_each_threshold():
    machine, events = paper_machine(0.1), Events([1.0], [2.0])
    left = residuals.of_events(machine, Signal(), fire(machine, events), Events([1.0], [1.98]))
    assert len(left.time) > 10 and left.share == pytest.approx(0.01)


@pytest.mark.parametrize("name", waveforms.TRIGGERS)
def test_the_true_waveform_leaves_nothing_and_a_wrong_one_does(name):
    machine, spikes = waveforms.case(name)
    plain = paper_machine(1.0)
    rows = Equations(machine, tabulate(plain, Signal()), from_zero=True).add(spikes, last=True)
    time = np.arange(0, waveforms.DURATION, 1 / 4000)
    right, wrong = (
        np.abs(residuals.of_waveform(machine, rows, Waveform(time, gain * waveforms.tones(time))).share).max()
        for gain in (1, 0.9)
    )
    assert right < 1e-3 and wrong > 0.03
