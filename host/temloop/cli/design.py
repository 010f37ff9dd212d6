"""temloop design"""

import sys
from enum import StrEnum
from typing import Annotated

from typer import Option

from temloop.cli.emulate import ProfileName
from temloop.cli.options import quantity, warn


class KindName(StrEnum):
    diracs = "diracs"
    pulses = "pulses"
    steps = "steps"


class ShapeName(StrEnum):
    cos2 = "cos2"
    rectangular = "rectangular"
    gaussian = "gaussian"


class EncoderName(StrEnum):
    fire = "integrate-and-fire"
    crossing = "crossing"


def design(
    amplitude: Annotated[
        tuple[str, str],
        Option(metavar="LEAST MOST", help="Sizes of a Dirac's weight, a pulse's peak or a step's jump."),
    ],
    spacing: Annotated[
        float, Option(parser=quantity, metavar="SECONDS", help="The least time between events, or bursts.")
    ],
    kind: Annotated[KindName, Option(help="The kind of event.")] = KindName.diracs,
    pulse_width: Annotated[
        float | None, Option(parser=quantity, metavar="SECONDS", help="For a Gaussian, at half height.")
    ] = None,
    pulse_shape: Annotated[ShapeName | None, Option(help="Default: cos2.")] = None,
    burst_size: Annotated[int, Option(metavar="N", help="The most events in a burst.")] = 1,
    burst_span: Annotated[
        float | None,
        Option(parser=quantity, metavar="SECONDS", help="From a burst's first event to its last."),
    ] = None,
    encoder: Annotated[EncoderName, Option(help="The trigger.")] = EncoderName.fire,
    clock: Annotated[
        float | None,
        Option(parser=quantity, metavar="HZ", help="The timer's. Default: the profile's, or 16M."),
    ] = None,
    profile: Annotated[ProfileName | None, Option(help="Keep within this board's limits.")] = None,
    channels: Annotated[
        int | None, Option(metavar="N", help="Use at most this many. Default: one for each event of a burst.")
    ] = None,
) -> None:
    """Print a scenario that suits a signal, with its allowed ranges, spike rate and baud rate.

    Example: temloop design --kind pulses --pulse-width 20us --amplitude 2 4.5 --spacing 4ms
    """
    from pydantic import ValidationError

    from temloop.design.choice import choose_design
    from temloop.design.requirements import Requirements
    from temloop.design.text import caveats, scenario_text
    from temloop.model.errors import InputError
    from temloop.model.signal import Pulse, Signal
    from temloop.scenario.document import explain
    from temloop.scenario.mcu import McuSettings

    if kind == KindName.pulses and pulse_width is None:
        raise InputError("--kind pulses needs --pulse-width")
    if kind != KindName.pulses and (pulse_width is not None or pulse_shape):
        raise InputError("--pulse-width and --pulse-shape need --kind pulses")
    pulse = None if pulse_width is None else Pulse((pulse_shape or ShapeName.cos2).value, pulse_width)
    given = {"profile": profile and profile.value, "clock": clock}
    try:
        board = McuSettings.model_validate({key: value for key, value in given.items() if value is not None})
    except ValidationError as error:
        raise InputError(explain(error, McuSettings)) from error
    chosen = choose_design(
        Requirements(
            least_amplitude=quantity(amplitude[0]),
            most_amplitude=quantity(amplitude[1]),
            least_spacing=spacing,
            signal=Signal(kind.value, pulse=pulse, burst_size=burst_size, burst_span=burst_span or 0.0),
            encoder=encoder.value,
            board=board,
            most_channels=channels,
        )
    )
    sys.stdout.write(scenario_text(chosen))
    for sentence in caveats(chosen):
        warn(sentence)
