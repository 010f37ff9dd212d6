"""Run the experiments and write their tables and figures."""

import io
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib import rc_context

from temloop.files.atomic import write_atomically
from temloop.model.errors import InputError
from temloop.paper.b_spline import b_spline
from temloop.paper.density import density
from temloop.paper.hyperparameters import crossing_table, firing_table
from temloop.paper.mixed_signs import mixed_signs
from temloop.paper.noise import noisy_diracs, noisy_steps
from temloop.paper.recoveries import recoveries
from temloop.paper.results import Effort, Result
from temloop.report.drawing import STYLE

EXPERIMENTS: dict[str, Callable[[Effort], Result]] = {
    "recoveries": recoveries,
    "crossing-table": crossing_table,
    "firing-table": firing_table,
    "b-spline": b_spline,
    "noisy-steps": noisy_steps,
    "noisy-diracs": noisy_diracs,
    "mixed-signs": mixed_signs,
    "density": density,
}
HEADING = (
    "# The paper's experiments, repeated\n\nAlexandru and Dragotti, *Reconstructing Classes of "
    "Non-bandlimited Signals from Time Encoded Information*, arXiv:1905.03183. Seed {seed}, {size} size.\n"
)
DOTS_PER_INCH = 110


def reproduce_paper(
    out: str | PathLike[str],
    *,
    quick: bool = False,
    only: Sequence[str] = (),
    seed: int = 0,
    progress: Callable[[str, float], object] = lambda name, done: None,
) -> dict[str, Result]:
    """Write NAME.csv and NAME.png for each experiment as it ends, and results.md with all so far.

    `quick` runs a tenth of the trials. An experiment's result doesn't depend on which others run.
    """
    for name in only:
        if name not in EXPERIMENTS:
            raise InputError(f"{name!r} is not an experiment; they are {', '.join(EXPERIMENTS)}")
    folder = Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: can't be made a folder: {error.strerror}") from error
    page, results = [HEADING.format(seed=seed, size="quick" if quick else "full")], {}
    for name in dict.fromkeys(only or EXPERIMENTS):
        progress(name, 0.0)
        random = np.random.default_rng([seed, zlib.crc32(name.encode())])
        with rc_context(STYLE):  # type: ignore[arg-type]
            results[name] = EXPERIMENTS[name](Effort(random, quick, partial(progress, name)))
            page += _saved(folder, name, results[name])
        write_atomically(folder / "results.md", "\n".join(page))
    return results


def _saved(folder: Path, name: str, result: Result) -> Iterator[str]:
    """Write an experiment's files, and give its paragraphs of the page."""
    write_atomically(folder / f"{name}.csv", result.csv())
    yield result.markdown()
    if result.figure:
        picture = io.BytesIO()
        result.figure.savefig(picture, format="png", dpi=DOTS_PER_INCH)
        write_atomically(folder / f"{name}.png", picture.getvalue())
        yield f"![{result.title}]({name}.png)\n"
