"""temloop paper"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option


def paper(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write results.md, tables and figures.")] = Path(
        "paper"
    ),
    quick: Annotated[bool, Option("--quick", help="Run a tenth of the trials.")] = False,
    only: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Run recoveries, crossing-table, firing-table, b-spline, noisy-steps, noisy-diracs, "
            "mixed-signs or density. Repeat the option for more.",
        ),
    ] = None,
    seed: Annotated[int, Option(min=0, metavar="N", help="Draws the signals and the noise.")] = 0,
) -> None:
    """Repeat the paper's experiments, and print its numbers beside ours."""
    from temloop.cli.progress import showing_progress
    from temloop.paper.reproduce import reproduce_paper

    with showing_progress() as progress:
        results = reproduce_paper(out, quick=quick, only=only or (), seed=seed, progress=progress)
    sys.stdout.write("\n".join(result.markdown() for result in results.values()))
    print(f"wrote {out / 'results.md'}", file=sys.stderr)
