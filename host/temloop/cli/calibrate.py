"""temloop calibrate"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from temloop.cli.options import (
    DownOption,
    RunOption,
    SampleRateOption,
    SpikesArgument,
    TimeUnitOption,
    UpOption,
    quantity,
    tell,
    trigger_name,
    warn,
)


def calibrate(
    spikes: SpikesArgument,
    known: Annotated[
        Path,
        Option(
            metavar="FILE", help="The event table, or the bandlimited waveform, that the generator played."
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="Where to write the calibration.")],
    scenario: Annotated[
        str | None, Option(metavar="FILE", help="The design: its units, T and signal class are kept.")
    ] = None,
    impulse: Annotated[
        Path | None, Option(metavar="FILE", help="The filter's response to one event, from an oscilloscope.")
    ] = None,
    column: Annotated[
        str | None, Option(metavar="NAME", help="The impulse file's or known waveform's signal, of several.")
    ] = None,
    clock_offset: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            parser=quantity,
            help="The board's time at the generator's time 0. Default: found from the spikes.",
        ),
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the kernel and the residuals, as PNG, SVG or PDF.")
    ] = None,
    encoder: Annotated[
        str | None,
        Option(parser=trigger_name, help="The trigger. Default: the scenario's, or found from the spikes."),
    ] = None,
    gain_std: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            parser=quantity,
            help="How far the gain may drift afterwards, such as 0.01%. Default: the scenario's, or 0.",
        ),
    ] = None,
    bandwidth: Annotated[
        float | None,
        Option(metavar="HZ", parser=quantity, help="Of a known waveform. Default: found from its spectrum."),
    ] = None,
    up: UpOption = None,
    down: DownOption = None,
    sample_rate: SampleRateOption = None,
    time_unit: TimeUnitOption = None,
    run: RunOption = None,
) -> None:
    """Fit a machine to the spikes that a known signal caused."""
    from temloop.commands.calibrate import calibrate_file, describe
    from temloop.link.sources import SpikeSource

    calibration = calibrate_file(
        spikes,
        known,
        output,
        scenario=scenario,
        impulse=impulse,
        column=column,
        clock_offset=clock_offset,
        plot=plot,
        encoder=encoder,
        gain_std=gain_std,
        bandwidth=bandwidth,
        source=SpikeSource(up=up or (), down=down or (), rate=sample_rate, time_unit=time_unit, run=run),
        warn=warn,
        tell=tell,
    )
    sys.stdout.write(describe(calibration))
