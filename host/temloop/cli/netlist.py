"""temloop netlist"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from temloop.cli.options import warn


def netlist(
    scenario: Annotated[str, Argument(help="A scenario file, or the name of a bundled example.")],
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder to write in.")] = Path(
        "netlist"
    ),
    seed: Annotated[
        int | None,
        Option(min=0, metavar="N", help="Draw the parts as `run` does, in place of nominal values."),
    ] = None,
) -> None:
    """Export the circuit: an ngspice deck, parts lists, a schematic and a KiCad project."""
    from temloop.commands.netlist import export_board
    from temloop.scenario import load_scenario

    for path in export_board(load_scenario(scenario), out, seed=seed, warn=warn):
        print(path)
