"""temloop convert"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def convert(
    file: Annotated[
        Path, Argument(help="An instrument's or simulator's file, a spike table or a recording; - is stdin.")
    ],
    column: Annotated[str | None, Option(metavar="NAME", help="The signal to print, of several.")] = None,
    up: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="The wire whose rising edges are +1 spikes, once for each channel. "
            "NAME:falling takes its falling edges.",
        ),
    ] = None,
    down: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="The same for -1 spikes. Repeat the --up wire for a crossing comparator."
        ),
    ] = None,
    rate: Annotated[
        float | None, Option(metavar="HZ", help="Samples a second, for a file with no times.")
    ] = None,
    time_unit: Annotated[
        str | None, Option(metavar="UNIT", help="s, ms, us or ns, for times with no unit.")
    ] = None,
    run: Annotated[int | None, Option(metavar="N", help="The run to read, of several, from 1.")] = None,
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
            tell=lambda line: print(line, file=sys.stderr),
        )
    )
