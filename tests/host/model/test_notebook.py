"""What a researcher does by hand."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import temloop as tl
from temloop.report.drawing import MOST_POINTS, raster

OMEGA = np.pi / 3
MACHINE = tl.Machine(tl.Channel(tl.ESpline(2.0, frequencies=[OMEGA]), tl.IntegrateAndFire(0.05)))
DIRACS, EVENTS = tl.Signal(), tl.Events([1.0, 5.0], [2.0, -1.0])


def arch(lag):
    return np.sin(OMEGA * (1 - np.abs(lag - 1)).clip(0)) / OMEGA


def test_the_filters_output_is_the_closed_form():
    output = tl.filter_output(MACHINE, DIRACS, EVENTS)
    assert output.time[[0, -1]] == pytest.approx([0, 7], abs=0.1)
    assert output.value == pytest.approx(2 * arch(output.time - 1) - arch(output.time - 5), abs=1e-9)


def test_noise_stands_in_its_ratio_at_the_filters_output():
    # Two separate arches in 7 s: the signal's power is 5/7 of ∫h², and the noise's is input² times ∫h².
    assert tl.noise_at(20, MACHINE, DIRACS, EVENTS).input == pytest.approx(np.sqrt(5 / 7) / 10, rel=0.01)


def test_a_waveforms_noise_is_counted_in_its_band():
    time, signal = np.arange(4000) / 100, tl.Signal("bandlimited", bandwidth=8.0)
    machine = tl.Machine(tl.Channel(tl.Unfiltered(0.125), tl.LevelCrossing(0.1)))
    noise = tl.noise_at(40, machine, signal, tl.Waveform(time, np.sin(2 * np.pi * time)))
    assert noise.input == pytest.approx(np.sqrt(0.5 / 16) / 100, rel=0.01)


def test_records_are_sliced_and_spikes_need_only_times():
    spikes = tl.Spikes([0.12, 0.26, 0.31], until=1.0).stamped(0.1)
    assert spikes.time == pytest.approx([0.1, 0.3, 0.3]) and spikes.polarity.tolist() == [1, 1, 1]
    assert (len(spikes[1:]), spikes[1:].tick, spikes[1:].until) == (2, 0.1, 1.0)
    together = tl.Spikes([1.0, 1.0, 2.0], [0, 1, 0], until=3.0, restarted=True)
    assert (together[:1].until, together[0].until, together[[True, True, False]].until) == (1, 1, 2)
    assert together[:1].restarted and not together[1:].restarted
    found = tl.DecodedEvents([1, 2], [3, 4], [0, 0], [0, 0], ["gap", "ok"])
    assert found[found.status == "ok"].amplitude.tolist() == found[-1].amplitude.tolist() == [4]


def test_any_decoders_result_is_scored():
    result = tl.score(tl.Events([9.0, 1.25], [1.0, 2.2]), tl.Events([5.0, 1.0], [-1.0, 2.0]))
    assert (result.found, result.missed, result.invented, result.flagged) == (1, 1, 1, 0)
    assert (result.time_rms, result.amplitude_rms) == pytest.approx((0.25, 0.1))
    line = tl.score(tl.Waveform([0.5, 1.5, 7.0], [2.02, 1.98, 0.0]), tl.Waveform([0, 2], [2, 2]))
    assert line.signal_to_error == pytest.approx(40)


def test_true_events_are_rebuilt():
    assert tl.rebuild(EVENTS, tl.Signal("steps"), 1.0, until=6).value.tolist() == [0, 2, 2, 2, 2, 1, 1]


def test_the_picture_has_a_panel_for_each_stage():
    spikes = tl.encode(MACHINE, DIRACS, EVENTS)
    figure = tl.plot(MACHINE, DIRACS, EVENTS, spikes, tl.decode(spikes, MACHINE))
    assert [axes.get_title("left") for axes in figure.axes] == ["Input", "Filter output", "Spikes", "Result"]
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tl.encode(MACHINE, DIRACS, np.ones(5)), "input must be Events or Waveform, not ndarray"),
        (lambda: tl.encode(MACHINE, EVENTS, DIRACS), "signal must be Signal, not Events"),
        (lambda: tl.decode(MACHINE, tl.Spikes([1.0])), "spikes must be Spikes, not Machine"),
        (lambda: tl.Channel(np.exp, tl.IntegrateAndFire(1.0)), r"For a function h, use Sampled"),
        (lambda: tl.Rational([1 + 2j, 1 - 2j]), "real numbers. For a filter that rings"),
        (lambda: tl.Events(["soon"], [1.0]), "time must hold real numbers"),
        (lambda: tl.Spikes([0.0, 1.0]).stamped(16e6), "tick is in seconds"),
        (lambda: tl.noise_at(MACHINE, DIRACS, EVENTS, 30), "machine must be Machine"),
        (lambda: replace(MACHINE, noise=0.1), "noise must be Noise, not float"),
        (lambda: tl.score(EVENTS, tl.Waveform([0], [1])), "truth must be Events, not Waveform"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(tl.InputError, match=message):
        call()


@pytest.mark.parametrize("count", [MOST_POINTS + 2, 3 * MOST_POINTS + 2])
def test_thinned_spikes_keep_both_of_their_alternating_signs(count):
    axes = Figure().subplots()
    raster(axes, tl.Spikes(np.arange(float(count)), 0, np.resize([1, -1], count)), 1)
    heights = np.concatenate([np.array(each.get_segments())[:, 1, 1] for each in axes.collections])
    assert len(heights) <= MOST_POINTS and heights.mean() == 0
