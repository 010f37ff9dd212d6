"""temloop design"""

import math
import sys
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from temloop.cli.emulate import ProfileName
from temloop.cli.options import (
    ColumnOption,
    FileRateOption,
    RunOption,
    TimeUnitOption,
    quantity,
    tell,
    trigger_name,
    warn,
)
from temloop.model.errors import InputError

if TYPE_CHECKING:
    from temloop.scenario.mcu import McuSettings


class KindName(StrEnum):
    diracs = "diracs"
    pulses = "pulses"
    steps = "steps"
    bandlimited = "bandlimited"


class ShapeName(StrEnum):
    cos2 = "cos2"
    rectangular = "rectangular"
    gaussian = "gaussian"


def design(
    amplitude: Annotated[
        tuple[str, str] | None,
        Option(
            metavar="LEAST MOST",
            help="Sizes of a Dirac's weight, a step's jump, or a pulse's or a waveform's peak.",
        ),
    ] = None,
    spacing: Annotated[
        float | None,
        Option(parser=quantity, metavar="SECONDS", help="The least time between events, or bursts."),
    ] = None,
    kind: Annotated[KindName | None, Option(help="The kind of signal. Default: diracs.")] = None,
    pulse_width: Annotated[
        float | None, Option(parser=quantity, metavar="SECONDS", help="For a Gaussian, at half height.")
    ] = None,
    pulse_shape: Annotated[ShapeName | None, Option(help="Default: cos2.")] = None,
    burst_size: Annotated[int, Option(metavar="N", help="The most events in a burst.")] = 1,
    burst_span: Annotated[
        float | None,
        Option(parser=quantity, metavar="SECONDS", help="From a burst's first event to its last."),
    ] = None,
    encoder: Annotated[
        str | None,
        Option(parser=trigger_name, help="The trigger. Default: integrate-and-fire, or else one that works."),
    ] = None,
    clock: Annotated[
        float | None,
        Option(parser=quantity, metavar="HZ", help="The timer's. Default: the profile's, or 16M."),
    ] = None,
    profile: Annotated[ProfileName | None, Option(help="Keep within this board's limits.")] = None,
    channels: Annotated[
        int | None, Option(metavar="N", help="Use at most this many. Default: one for each event of a burst.")
    ] = None,
    biased: Annotated[
        bool, Option("--biased", help="Give integrate-and-fire a bias, as a waveform always does.")
    ] = False,
    bandwidth: Annotated[
        float | None, Option(parser=quantity, metavar="HZ", help="Of a bandlimited signal.")
    ] = None,
    source: Annotated[
        Path | None,
        Option("--from", metavar="FILE", help="Learn the signal from this waveform file, and play it."),
    ] = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="The times of the file's events, to score against.")
    ] = None,
    column: ColumnOption = None,
    rate: FileRateOption = None,
    time_unit: TimeUnitOption = None,
    run: RunOption = None,
    unchecked: Annotated[
        bool, Option("--unchecked", help="Print the ideal design, whether or not its board would work.")
    ] = False,
) -> None:
    """Print a scenario that suits a signal, from its figures or from a recording of it.

    A design from figures has kept the rules check and worked in the model, or it is refused.

    Examples: temloop design --kind pulses --pulse-width 20us --amplitude 2 4.5 --spacing 4ms;
    temloop design --from ecg.csv --kind pulses
    """
    from temloop.commands.design import rules_broken_by, verified_design
    from temloop.design.choice import choose_design
    from temloop.design.proposals import WaveformRequirements, proposals
    from temloop.design.recorded import design_from_file
    from temloop.design.requirements import Requirements
    from temloop.design.text import caveats, scenario_text
    from temloop.model.signal import Pulse, Signal
    from temloop.model.triggers import IntegrateAndFire

    any_encoder, encoder = not (encoder or biased), encoder or IntegrateAndFire.name
    board, waveform = _board(profile, clock), kind == KindName.bandlimited
    of_events = {
        "spacing": spacing,
        "pulse-width": pulse_width,
        "pulse-shape": pulse_shape,
        "burst-size": burst_size > 1 or None,
        "burst-span": burst_span,
        "channels": channels,
    }
    _refuse({"truth": truth} if waveform else {"bandwidth": bandwidth}, "doesn't go with this --kind")
    if source:
        _refuse(of_events | {"amplitude": amplitude}, "doesn't go with --from, which finds it in the file")
        if kind is None:
            raise InputError("--from needs --kind: pulses, steps, diracs or bandlimited")
        text = design_from_file(
            source,
            kind.value,
            encoder=encoder,
            biased=biased,
            board=board,
            bandwidth=bandwidth,
            truth=truth,
            column=column,
            rate=rate,
            time_unit=time_unit,
            run=run,
            tell=tell,
        )
        sys.stdout.write(text)
        for sentence in () if unchecked else rules_broken_by(text):
            warn(sentence)
        return
    _refuse(
        {"truth": truth, "column": column, "rate": rate, "time-unit": time_unit, "run": run}, "needs --from"
    )
    if waveform:
        _refuse(of_events, "is about events, and a bandlimited signal has none")
        if bandwidth is None:
            raise InputError("--kind bandlimited needs --bandwidth, or a recording with --from")
        least, peak = (quantity(each) for each in amplitude) if amplitude else (1.0, 1.0)
        band = WaveformRequirements(bandwidth=bandwidth, most_amplitude=peak, encoder=encoder, board=board)
        sys.stdout.write(
            next(proposals(band)) if unchecked else verified_design(band, any_encoder=any_encoder, warn=warn)
        )
        if 0 < least < peak:
            warn(
                f"the design is for a peak of {peak:g}. One of {least:g} has about as much error, so its "
                f"signal-to-error ratio may be {20 * math.log10(peak / least):.0f} dB lower"
            )
        return
    if amplitude is None or spacing is None:
        raise InputError("give --amplitude and --spacing, or a recording with --from")
    if kind == KindName.pulses and pulse_width is None:
        raise InputError("--kind pulses needs --pulse-width")
    if kind != KindName.pulses and (pulse_width is not None or pulse_shape):
        raise InputError("--pulse-width and --pulse-shape need --kind pulses")
    pulse = None if pulse_width is None else Pulse((pulse_shape or ShapeName.cos2).value, pulse_width)
    signal = Signal(
        (kind or KindName.diracs).value, pulse=pulse, burst_size=burst_size, burst_span=burst_span or 0.0
    )
    wanted = Requirements(
        least_amplitude=quantity(amplitude[0]),
        most_amplitude=quantity(amplitude[1]),
        least_spacing=spacing,
        signal=signal,
        encoder=encoder,
        board=board,
        most_channels=channels,
        biased=biased,
    )
    if not unchecked:
        sys.stdout.write(verified_design(wanted, any_encoder=any_encoder, warn=warn))
        return
    chosen = choose_design(wanted)
    sys.stdout.write(scenario_text(chosen))
    for sentence in caveats(chosen):
        warn(sentence)


def _refuse(options: Mapping[str, object], cause: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(f"--{name} {cause}")


def _board(profile: ProfileName | None, clock: float | None) -> "McuSettings":
    from pydantic import ValidationError

    from temloop.scenario.document import explain
    from temloop.scenario.mcu import McuSettings

    given = {"profile": profile and profile.value, "clock": clock}
    try:
        return McuSettings.model_validate({key: value for key, value in given.items() if value is not None})
    except ValidationError as error:
        raise InputError(explain(error, McuSettings)) from error
