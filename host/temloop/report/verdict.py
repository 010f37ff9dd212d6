"""Whether a run has worked, and if not, what went wrong."""

from collections.abc import Sequence

from temloop.model.score import Score, decibels

# Beyond these shares, of an event's amplitude and of a waveform's rms, a result is no use.
MOST_AMPLITUDE_ERROR, MOST_WAVEFORM_ERROR = 0.05, 10 ** (-10 / 20)
# How the warnings begin that are most likely to be why.
CAUSES = "circuit: ", "test run: ", "calibration run: ", "calibration: ", ""
# A part that can't be ordered simulates as well as any.
NO_CAUSE = "the catalogue has no"


def event_faults(score: Score, margin: float = 1.0) -> str:
    """Empty if every event came back, with errors `margin` times less than would be no use."""
    faults = [f"{score.missed} of {score.found + score.missed} events were missed"] * bool(score.missed)
    faults += [f"{score.invented} event(s) were invented"] * bool(score.invented)
    if score.amplitude_rms > MOST_AMPLITUDE_ERROR / margin:
        faults.append(f"amplitudes are {float(f'{100 * score.amplitude_rms:.2g}'):g} % off")
    return ", and ".join(faults)


def waveform_faults(error: float, margin: float = 1.0) -> str:
    """The same for a waveform, whose `error` is a share of its rms."""
    return f"the waveform came back at only {decibels(error):.1f} dB" * (
        not error <= MOST_WAVEFORM_ERROR / margin
    )


def with_cause(fault: str, warnings: Sequence[str]) -> str:
    likely = [
        each for start in CAUSES for each in warnings if each.startswith(start) and NO_CAUSE not in each
    ]
    return f"{fault}. The likely cause is in the warning “{likely[0]}”" if likely else fault
