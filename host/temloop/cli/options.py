"""Arguments and messages that several commands share."""

import sys
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option


class EngineName(StrEnum):
    model = "model"
    spice = "spice"


ScenarioArgument = Annotated[str, Argument(help="A TOML file, or the name of a bundled example.")]
SeedOption = Annotated[
    int | None,
    Option(
        min=0, metavar="N", help="Draws the signal, the noise and the parts. Default: the scenario's, or 0."
    ),
]


def warn(sentence: str) -> None:
    print(f"warning: {sentence}", file=sys.stderr)
