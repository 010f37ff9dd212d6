"""What a user may have to say about an instrument's file, because the file itself doesn't."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from temloop.files.rows import quoted
from temloop.files.text import FilePath
from temloop.files.units import Unit, parse_step, split_heading
from temloop.model.errors import InputError

LISTED_NAMES = 24
RATES = 1e-9, 1e15  # Hz


class Ambiguous(InputError):
    """A file can be read in more than one way. `option` is the keyword that settles it."""

    flag = ""  # the option's name, where a command has another

    def __init__(self, cause: str, option: str) -> None:
        super().__init__(cause, option)
        self.cause, self.option = cause, option

    def __str__(self) -> str:
        return f"{self.cause} with --{self.flag or self.option.replace('_', '-')}"


@dataclass(frozen=True)
class Choices:
    """The signals wanted from a file (none: its only one), its time base, and the run, counted from 1.

    changes_only: a reader may leave out samples that repeat the one before.
    """

    path: FilePath
    names: tuple[str, ...] = ()
    rate: float | None = None
    time_unit: str | None = None
    run: int | None = None
    changes_only: bool = False

    def __post_init__(self) -> None:
        if self.rate is not None and not RATES[0] <= self.rate <= RATES[1]:
            raise InputError(f"the rate must be from {RATES[0]:g} to {RATES[1]:g} Hz, not {self.rate:g}")
        if self.rate is not None and self.time_unit is not None:
            raise InputError("give either a rate or a time unit, not both")

    def unit(self, stated: Unit | None) -> Unit | None:
        """The unit of a file's times: the chosen one, which may not contradict the one `stated` on them."""
        if self.time_unit is None:
            return stated
        chosen = parse_step(self.time_unit)
        if chosen is None or chosen.base != "s":
            raise InputError(
                f"{quoted(self.time_unit)} is not a unit of time, such as s, ms, us, ns or a tick's 62.5ns"
            )
        if stated and stated != chosen:
            raise InputError(f"{self.path}: states that its times are in {stated}, not in {chosen}")
        return chosen

    def refuse_rate(self) -> None:
        if self.rate is not None:
            raise InputError(f"{self.path}: has times of its own, so a sample rate does not apply")

    def pick_signals(self, headings: Sequence[str]) -> list[int]:
        """Where each wanted signal stands among `headings`."""
        listed = ", ".join(map(quoted, headings[:LISTED_NAMES])) + ", …" * (len(headings) > LISTED_NAMES)
        if not self.names and len(headings) > 1:
            raise Ambiguous(f"{self.path}: holds {len(headings)} signals ({listed}); choose one", "column")
        picked = []
        for name in self.names:
            if len(found := _find(name, headings)) != 1:
                count = "several signals" if found else "no signal"
                raise InputError(f"{self.path}: has {count} named {quoted(name)}; it holds {listed}")
            picked += found
        return picked or [0]

    def pick_run(self, count: int, evidence: str = "") -> int:
        """The index of the wanted run."""
        if self.run is None and count > 1:
            raise Ambiguous(f"{self.path}: holds {count} runs{evidence}; choose one from 1 to {count}", "run")
        if self.run is not None and not 1 <= self.run <= count:
            held = f"runs 1 to {count}" if count > 1 else "only run 1"
            raise InputError(f"{self.path}: has no run {self.run}; it holds {held}")
        return (self.run or 1) - 1


def _find(name: str, headings: Sequence[str]) -> list[int]:
    """Match exactly; else ignoring case, spaces and unit; else by ending: `2` is `CH2`, `up` is `top.up`.

    Failing those, a heading's first words will do.
    """

    def plain(heading: str) -> str:
        return re.sub(r" [(\[].*[)\]]$| ", "", split_heading(heading)[0]).casefold()

    ending = re.compile((r"\D+" if name.isdigit() else r".+\.") + re.escape(plain(name)))
    return (
        [at for at, heading in enumerate(headings) if heading == name]
        or [at for at, heading in enumerate(headings) if plain(heading) == plain(name)]
        or [at for at, heading in enumerate(headings) if ending.fullmatch(plain(heading))]
        or [at for at, heading in enumerate(headings) if re.match(rf"(?i){re.escape(name)}[ ,]", heading)]
    )
