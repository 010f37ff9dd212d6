"""temloop emulate"""

import math
import signal
import sys
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from temloop.cli.options import EngineName, SeedOption


class ProfileName(StrEnum):
    generic = "generic"
    atmega328p = "atmega328p"
    stm32f4 = "stm32f4"
    rp2040 = "rp2040"


def emulate(
    spikes: Annotated[
        str, Argument(help="A spike table, a recording, a scenario's .toml file or an example's name.")
    ],
    link: Annotated[
        str, Option(metavar="PATH", help="Where to put the port's symlink, or socket://127.0.0.1:PORT.")
    ],
    scenario: Annotated[str | None, Option(metavar="FILE", help="Use this scenario's board table.")] = None,
    profile: Annotated[ProfileName | None, Option(help="Use this board, as it comes.")] = None,
    engine: Annotated[
        EngineName | None, Option(help="For a scenario. Default: the one that it names, or model.")
    ] = None,
    known: Annotated[bool, Option("--known", help="Play the scenario's calibration events.")] = False,
    speed: Annotated[float, Option(metavar="FACTOR", help="Times real time.")] = 1.0,
    fast: Annotated[bool, Option("--fast", help="Run flat out.")] = False,
    fault: Annotated[
        list[str] | None,
        Option(
            metavar="KIND[@SECONDS]",
            help="Inject flip, drop, repeat, boot-text, join, unplug, wrong-baud, overflow, reset or "
            "silence. Repeat the option for more.",
        ),
    ] = None,
    seed: SeedOption = None,
) -> None:
    """Play a board on a virtual serial port. It starts when a reader opens the port."""
    from temloop.commands.emulate import emulate as play
    from temloop.model.errors import InputError
    from temloop.scenario import load_scenario
    from temloop.scenario.mcu import McuSettings

    if scenario and profile:
        raise InputError("--scenario and --profile both choose the board; give one of them")
    board = load_scenario(scenario).board if scenario else profile and McuSettings(profile=profile.value)
    # Leave by an exception, which removes the symlink, when killed or when the terminal closes.
    for name in {"SIGTERM", "SIGHUP"} & set(signal.Signals.__members__):
        signal.signal(signal.Signals[name], lambda number, _: sys.exit(128 + number))
    play(
        spikes,
        link,
        board=board or None,
        engine=engine.value if engine else None,
        known=known,
        speed=math.inf if fast else speed,
        faults=fault or (),
        seed=seed,
        notify=lambda sentence: print(sentence, file=sys.stderr),
    )
