"""temloop run"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from temloop.cli.options import EngineName, ScenarioArgument, SeedOption, load, warn


def run(
    scenario: ScenarioArgument,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report and the run's other files.")],
    seed: SeedOption = None,
    engine: Annotated[
        EngineName | None,
        Option(help="The circuit in ngspice, or its model. Default: the scenario's, or spice."),
    ] = None,
) -> None:
    """Run the whole loop, from circuit to report.

    Draws a board, calibrates it on known events, plays the test signal through it, and prints each
    decoding method's errors against the truth.
    """
    loaded = load(scenario, seed=seed, engine=engine)

    from temloop.cli.progress import showing_progress
    from temloop.commands.run import run_scenario
    from temloop.report.summary import beside_a_converter, format_table, verdict

    with showing_progress() as progress:
        result = run_scenario(loaded, out, warn=warn, progress=progress)
    print(format_table(result), end="", flush=True)
    if sentence := beside_a_converter(result):
        print(sentence, file=sys.stderr)
    print(f"{verdict(result)} Report: {out / 'report.html'}", file=sys.stderr)
