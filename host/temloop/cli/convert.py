"""temloop convert"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from temloop.cli.options import ColumnOption, DownOption, RunOption, TimeUnitOption, UpOption, quantity, tell


def convert(
    file: Annotated[
        Path, Argument(help="An instrument's or simulator's file, a spike table or a recording; - is stdin.")
    ],
    column: ColumnOption = None,
    up: UpOption = None,
    down: DownOption = None,
    rate: Annotated[
        float | None,
        Option(
            "--rate",
            "--sample-rate",
            metavar="HZ",
            parser=quantity,
            help="Samples a second, for a file with no times.",
        ),
    ] = None,
    time_unit: TimeUnitOption = None,
    run: RunOption = None,
    vcd: Annotated[bool, Option("--vcd", help="Print the spikes as VCD, for PulseView or GTKWave.")] = False,
    timescale: Annotated[
        float | None, Option(metavar="SECONDS", help="The VCD's time step, a power of ten.")
    ] = None,
) -> None:
    """Print an instrument's file as time,value, or as a spike table with --up."""
    from temloop.commands.convert import convert_file

    sys.stdout.writelines(
        convert_file(
            file,
            column=column,
            up=up or (),
            down=down or (),
            rate=rate,
            time_unit=time_unit,
            run=run,
            vcd=vcd,
            timescale=timescale,
            tell=tell,
        )
    )
