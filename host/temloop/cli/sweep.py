"""temloop sweep"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from temloop.cli.options import EngineName, ScenarioArgument, load, quantity, warn


def sweep(
    scenario: ScenarioArgument,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results. A sweep in it is resumed.")],
    boards: Annotated[int, Option(min=1, metavar="N", help="Boards at each point of the grid.")] = 20,
    vary: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B", help="A scenario key and its values. Repeat it for a grid."),
    ] = None,
    engine: Annotated[
        EngineName | None,
        Option(help="Each drawn board in ngspice, or its model. Default: the scenario's, or spice."),
    ] = None,
    ideal: Annotated[
        bool, Option("--ideal", help="Model the scenario's own machine, with no circuit and no parts.")
    ] = False,
    seed: Annotated[
        int | None, Option(min=0, metavar="N", help="The first board's seed. Default: the scenario's, or 0.")
    ] = None,
    time_limit: Annotated[
        str, Option(metavar="X", help="The largest rms time error that passes: in T, or as in 50ns.")
    ] = "1e-3",
    amplitude_limit: Annotated[
        str,
        Option(metavar="X", help="The largest rms relative amplitude error that passes: as in 1% or 40dB."),
    ] = "1%",
    jobs: Annotated[int | None, Option(metavar="N", help="Local processes. Default: one a core.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler, in place of local processes.")
    ] = None,
) -> None:
    """Try many boards, and predict the yield.

    Draws each board's parts within their tolerances, and decodes it with its own calibration and with one
    that all share. Prints the yield, the errors, and the parts that matter most.
    """
    time, amplitude = (
        quantity(time_limit.removesuffix("T").strip()),
        quantity(amplitude_limit.removesuffix("dB").strip()),
    )
    amplitude = 10 ** (-abs(amplitude) / 20) if amplitude_limit.endswith("dB") else amplitude
    loaded = load(scenario, seed=seed, engine=engine or (EngineName.model if ideal else None))

    from temloop.cli.progress import showing_progress
    from temloop.sweep.analysis import Limits
    from temloop.sweep.plan import parse_grid
    from temloop.sweep.run import sweep_scenario
    from temloop.sweep.tables import format_text

    try:
        with showing_progress() as progress:
            summary = sweep_scenario(
                loaded,
                out,
                boards=boards,
                vary=parse_grid(vary or []),
                limits=Limits(time=time, amplitude=amplitude, in_seconds=time_limit.strip().endswith("s")),
                ideal=ideal,
                jobs=jobs,
                scheduler=scheduler,
                warn=warn,
                progress=progress,
            )
    except KeyboardInterrupt:
        print("Stopped. Finished boards are saved: run the same command to resume.", file=sys.stderr)
        raise
    print(format_text(summary), end="", flush=True)
    print(f"Plots and tables: {out / 'sweep.png'} and the files beside it", file=sys.stderr)
