"""The solver's settings to try when those before have failed, and what a last failure means."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol, Self, TypeVar

from tem_circuits.errors import RunError
from tem_circuits.spec import Solver
from tem_circuits.vendor import Subcircuit


class Simulated(Protocol):
    """A drawn board, or a user's encoder."""

    @property
    def solver(self) -> Solver: ...
    @property
    def time_scale(self) -> float: ...
    @property
    def input_scale(self) -> float: ...
    @property
    def impedance(self) -> float: ...
    @property
    def models(self) -> list[Subcircuit]: ...
    def with_solver(self, solver: Solver) -> Self: ...


Result = TypeVar("Result")
AnyCircuit = TypeVar("AnyCircuit", bound=Simulated)

LOOSEST = 1e-3
# In units of T.
SOFT_START = 0.05
NUMERICAL = (
    r"(?i)timestep too small|singular matrix|stalled|hung|no longer finite|converge|out of range|crashed"
)
CAUSES = {
    r"(?i)undefined parameter|no such function|unknown parameter": (
        "a model uses a parameter or a function that it doesn't define, as those edited for LTspice do. "
        "Define it with .param, or use the vendor's PSpice model"
    ),
    r"(?i)unknown subckt": "a model uses a subcircuit that isn't in its file. Include the file that has it",
    r"(?i)unknown model type|unable to find definition of model|MIF-ERROR|can't find model": (
        "a model uses a device that ngspice lacks in this dialect. Check `dialect`"
    ),
    r"(?i)singular matrix": "a node in a model has no path to ground. Check which `pins` are supplies",
    NUMERICAL: (
        "a model's equations don't converge in this circuit with any of the solver's settings. "
        "Another model of the part may, or smoother switches and comparators"
    ),
}


def fallbacks(circuit: Simulated) -> Iterator[Solver]:
    """The stated settings first. None has a longer step, so a finer run stays finer."""
    stated = circuit.solver
    loose = replace(stated, reltol=max(stated.reltol, LOOSEST))
    # Each node's small capacitance and conductance lets a model's own switches and clamps settle.
    shunts = (
        f"rshunt={1e7 * circuit.impedance:.3g} cshunt={1e-6 * circuit.time_scale / circuit.impedance:.3g}"
    )
    damped = replace(loose, options="method=gear itl4=100")
    shunted = replace(damped, options=f"{damped.options} {shunts}")
    ways = stated, loose, damped, shunted, replace(shunted, soft_start=SOFT_START * circuit.time_scale)
    yield from dict.fromkeys(ways)


def solved(circuit: AnyCircuit, run: Callable[[AnyCircuit], Result]) -> tuple[Result, str]:
    """`run` with the first settings that work, and a sentence if those aren't the stated ones.

    Fails with the first failure, and what it means for a model's file.
    """
    failures: list[str] = []
    for solver in fallbacks(circuit):
        try:
            result = run(circuit.with_solver(solver))
        except RunError as error:
            failures.append(str(error))
            # No settings mend a deck that is refused, and each hang costs a whole timeout.
            if not re.search(NUMERICAL, failures[-1]) or sum("hung" in each for each in failures) > 1:
                break
        else:
            rise = " and supplies that rise from 0" * bool(solver.soft_start)
            worked = f"; it ran with reltol={solver.reltol:g} {solver.options}{rise}"
            return result, failures[0].split("\n")[0].rstrip(":") + worked if failures else ""
    tried = [f"{len(failures) - 1} other settings of the solver failed too"] * (len(failures) > 1)
    files = ", ".join(sorted({str(model.path) for model in circuit.models}))
    meanings = [
        f"{files}: {meaning}" for pattern, meaning in CAUSES.items() if re.search(pattern, failures[-1])
    ]
    raise RunError("\n".join([failures[0], *tried, *meanings[: bool(files)]]))
