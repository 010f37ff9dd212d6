"""Scenarios to try for a requirement, the best first; and changes to the requirement that may allow one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from temloop.design import bounds
from temloop.design.choice import designs_for_a_bench
from temloop.design.recorded import design_for_waveform
from temloop.design.requirements import Requirements
from temloop.design.rules.base import rounded
from temloop.design.text import scenario_text
from temloop.model.checks import require_positive
from temloop.model.signal import Pulse
from temloop.model.triggers import TRIGGERS, Crossing
from temloop.scenario.mcu import McuSettings

# Those that need no generator of their own come first.
ENCODERS = sorted(TRIGGERS, key=lambda name: name == Crossing.name)
FASTEST_PROFILE = "stm32f4"
# A suggested range of amplitudes is this wide, and ends within this many volts.
NARROW_RANGE, MOST_VOLTS = 4.0, 10.0
GAINS, SHARES = (10, 100), (0.3, 0.1, 0.01)
# A signal that any board takes with ease: its volts, and its seconds of width and of spacing, or its hertz.
EASY_VOLTS, EASY_WIDTH, EASY_SPACING, EASY_BANDWIDTH = 4.0, 20e-6, 10e-3, 500.0


@dataclass(frozen=True, kw_only=True)
class WaveformRequirements:
    bandwidth: float
    most_amplitude: float
    encoder: str
    board: McuSettings

    def __post_init__(self) -> None:
        require_positive(bandwidth=self.bandwidth, peak=self.most_amplitude)


Wanted = Requirements | WaveformRequirements


class Change(NamedTuple):
    """The words of the command's option, and the fields of the requirement that it sets."""

    words: str
    fields: dict[str, Any]


Step = Callable[[Wanted], Change | None]


def proposals(wanted: Wanted) -> Iterator[str]:
    """Fails with InputError if there is none."""
    if isinstance(wanted, Requirements):
        yield from map(scenario_text, designs_for_a_bench(wanted))
    else:
        yield design_for_waveform(
            wanted.bandwidth, wanted.most_amplitude, encoder=wanted.encoder, board=wanted.board
        )


def other_encoders(wanted: Wanted) -> Iterator[tuple[str, Wanted]]:
    """An option, and the requirement with it."""
    return ((change.words, replace(wanted, **change.fields)) for change in _encoders(wanted))


def small_changes(wanted: Wanted) -> Iterator[tuple[str, Wanted]]:
    """The same for the mcu, and then for the signal."""
    for change in filter(None, (_faster(wanted), *_of_signal(wanted))):
        yield change.words, replace(wanted, **change.fields)


def for_bursts(wanted: Wanted) -> Iterator[tuple[str, Wanted]]:
    """If it has bursts, the same with a channel for each of their events, and then with no bursts."""
    yield from (eased(wanted, [step]) for step in (_more_channels, _single) if step(wanted))


def louder(wanted: Wanted) -> Iterator[tuple[str, Wanted]]:
    """The same behind an amplifier, if that keeps it within a board's volts."""
    if _fits_in_volts(wanted, GAINS[-1]):
        change = _amplitudes(wanted, GAINS[-1] * wanted.most_amplitude)
        yield change.words, replace(wanted, **change.fields)


def eased(wanted: Wanted, steps: Iterable[Step]) -> tuple[str, Wanted]:
    """Several options together. With all of `EASINGS`, it is a signal that any board takes."""
    words = []
    for step in steps:
        if change := step(wanted):
            words.append(change.words)
            wanted = replace(wanted, **change.fields)
    return " ".join(words), wanted


def _encoders(wanted: Wanted) -> Iterator[Change]:
    biased = isinstance(wanted, Requirements) and wanted.biased
    for encoder in (name for name in ENCODERS if name != wanted.encoder or biased):
        yield Change(
            f"--encoder {encoder}{' without --biased' * biased}",
            {"encoder": encoder} | ({"biased": False} if biased else {}),
        )


def _of_signal(wanted: Wanted) -> Iterator[Change]:
    if isinstance(wanted, WaveformRequirements):
        yield from (_number("bandwidth", "bandwidth", wanted.bandwidth * each) for each in SHARES)
        return
    yield from (_number("spacing", "least_spacing", factor * wanted.least_spacing) for factor in (2, 10))
    most, narrower = wanted.most_amplitude, wanted.most_amplitude > NARROW_RANGE * wanted.least_amplitude
    gains = [gain for gain in GAINS if _fits_in_volts(wanted, gain)]
    yield from (_amplitudes(wanted, most * gain) for gain in [1] * narrower + gains)
    if pulse := wanted.signal.pulse:
        widths = (rounded(pulse.width * each) for each in SHARES)
        yield from (_width(wanted, pulse, width) for width in widths if width > EASY_WIDTH)


def _fits_in_volts(wanted: Wanted, gain: float) -> bool:
    """A Dirac's size is an area, and no limit in volts bears on it."""
    return wanted.most_amplitude * gain <= MOST_VOLTS or _are_diracs(wanted)


def _are_diracs(wanted: Wanted) -> bool:
    return isinstance(wanted, Requirements) and wanted.signal.kind == "diracs"


def _number(option: str, field: str, value: float) -> Change:
    return Change(f"--{option} {rounded(value):g}", {field: rounded(value)})


def _amplitudes(wanted: Wanted, most: float) -> Change:
    most = rounded(most)
    if isinstance(wanted, WaveformRequirements):
        return Change(f"--amplitude {most:g} {most:g}", {"most_amplitude": most})
    least = rounded(most * max(wanted.least_amplitude / wanted.most_amplitude, 1 / NARROW_RANGE))
    return Change(f"--amplitude {least:g} {most:g}", {"least_amplitude": least, "most_amplitude": most})


def _width(wanted: Requirements, pulse: Pulse, width: float) -> Change:
    signal = replace(wanted.signal, pulse=replace(pulse, width=width))
    return Change(f"--pulse-width {width:g}", {"signal": signal})


def _faster(wanted: Wanted) -> Change | None:
    if wanted.board.profile == FASTEST_PROFILE:
        return None
    stated = wanted.board.model_dump(exclude_unset=True) | {"profile": FASTEST_PROFILE}
    return Change(f"--profile {FASTEST_PROFILE}", {"board": McuSettings.model_validate(stated)})


def _unhurried(wanted: Wanted) -> Change | None:
    if isinstance(wanted, WaveformRequirements):
        return (
            _number("bandwidth", "bandwidth", EASY_BANDWIDTH) if wanted.bandwidth != EASY_BANDWIDTH else None
        )
    spacing = max(EASY_SPACING, 100 * (wanted.signal.burst_span + bounds.event_length(wanted.signal)))
    return _number("spacing", "least_spacing", spacing) if spacing > wanted.least_spacing else None


def _more_channels(wanted: Wanted) -> Change | None:
    if isinstance(wanted, WaveformRequirements):
        return None
    channels = min(wanted.signal.burst_size, wanted.board.channels)
    return (
        Change(f"--channels {channels}", {"most_channels": channels}) if wanted.channels < channels else None
    )


def _single(wanted: Wanted) -> Change | None:
    if isinstance(wanted, WaveformRequirements) or wanted.signal.burst_size == 1:
        return None
    signal = replace(wanted.signal, burst_size=1, burst_span=0.0)
    return Change("--burst-size 1 --burst-span 0", {"signal": signal})


def _loudest(wanted: Wanted) -> Change | None:
    return _amplitudes(wanted, EASY_VOLTS * (EASY_WIDTH if _are_diracs(wanted) else 1))


def _wider(wanted: Wanted) -> Change | None:
    if isinstance(wanted, WaveformRequirements) or not wanted.signal.pulse:
        return None
    return _width(wanted, wanted.signal.pulse, EASY_WIDTH)


# Those that a user can least do come first.
EASINGS: tuple[Step, ...] = _wider, _single, _unhurried, _loudest, _faster
