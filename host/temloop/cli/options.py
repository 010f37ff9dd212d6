"""Arguments and messages that several commands share."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option
from typer.core import TyperCommand

if TYPE_CHECKING:
    from temloop.scenario import Scenario


class EngineName(StrEnum):
    model = "model"
    spice = "spice"


class MethodName(StrEnum):
    ideal = "ideal"
    approx = "approx"
    refined = "refined"


ScenarioOption = Annotated[str | None, Option(metavar="FILE", help="The machine and the signal class.")]
CalibrationOption = Annotated[
    Path | None, Option(metavar="FILE", help="A measured machine, in place of the scenario's.")
]
MethodOption = Annotated[
    MethodName, Option(help="Exact moments, approximated moments, or those refined by least squares.")
]
AloneOption = Annotated[
    bool, Option("--alone", help="Run ideal or approx as the paper states them, with no fit behind.")
]
ScenarioArgument = Annotated[str, Argument(help="A TOML file, or the name of a bundled example.")]
SeedOption = Annotated[
    int | None,
    Option(
        min=0, metavar="N", help="Draws the signal, the noise and the parts. Default: the scenario's, or 0."
    ),
]


def load(scenario: str, *, seed: int | None = None, engine: EngineName | None = None) -> "Scenario":
    """The scenario, with the options that were given in place of its keys."""
    from temloop.scenario import load_scenario

    given = {"seed": seed, "engine": engine and engine.value}
    changes = {key: value for key, value in given.items() if value is not None}
    loaded = load_scenario(scenario)
    if recording := loaded.stimulus.recording:
        from temloop.scenario.loading import blaming
        from temloop.scenario.recording import cut_recording

        with blaming(f"{loaded.name}: stimulus.recording"):
            tell(*cut_recording(recording).notes)
    return loaded.with_values(changes) if changes else loaded


def trigger_name(text: str) -> str:
    from temloop.model.triggers import TRIGGERS

    if text not in TRIGGERS:
        raise BadParameter(f"{text!r} is not one of {', '.join(map(repr, TRIGGERS))}.")
    return text


class Command(TyperCommand):
    """Lists the triggers only in a command's own help: they import NumPy, which would slow every start."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        for option in self.params:
            if option.name == "encoder":
                from temloop.model.triggers import TRIGGERS

                option.metavar = f"<{'|'.join(TRIGGERS)}>"
        super().format_help(ctx, formatter)


def quantity(text: str) -> float:
    from temloop.scenario.values import parse_quantity

    try:
        return parse_quantity(text)
    except ValueError as error:
        raise BadParameter(str(error)) from error


RateOption = Annotated[
    float | None,
    Option(
        metavar="HZ",
        parser=quantity,
        help="Print samples of the input at this rate. A bandlimited signal has a default.",
    ),
]


ColumnOption = Annotated[str | None, Option(metavar="NAME", help="The file's signal, of several.")]
FileRateOption = Annotated[
    float | None, Option(metavar="HZ", parser=quantity, help="Samples a second, for a file with no times.")
]
TimeUnitOption = Annotated[
    str | None,
    Option(
        metavar="UNIT",
        help="s, ms, us, ns, ps or a tick such as 8ns: for times with no unit, or a bare list.",
    ),
]
RunOption = Annotated[int | None, Option(metavar="N", help="The file's run, of several, from 1.")]


SpikesArgument = Annotated[
    Path, Argument(help="A recording, a list of spikes or a logic analyser's file; - is standard input.")
]
UpOption = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help="The wire whose rising edges are +1 spikes, or a time tagger's channel; once for each channel. "
        "NAME:falling takes its falling edges.",
    ),
]
DownOption = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="The same for -1 spikes. Repeat the --up wire for a crossing comparator."),
]
SampleRateOption = Annotated[
    float | None,
    Option(
        "--sample-rate", metavar="HZ", parser=quantity, help="Samples a second, for a file with no times."
    ),
]


def tell(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)


def warn(sentence: str) -> None:
    print(f"warning: {sentence}", file=sys.stderr)
