"""Print only a design that has worked: propose, check the rules, and try the drawn board in the model."""

import math
import re
import time
from collections.abc import Callable, Iterator
from itertools import chain, islice, takewhile

from temloop.bench.board import build_circuit
from temloop.bench.forecast import forecast, screen
from temloop.bench.rules import broken_rules, divider_needed, lacks_parts
from temloop.calibration.deadline import given_up_at
from temloop.decoder.warm_up import warm_up
from temloop.design.proposals import (
    EASINGS,
    Wanted,
    eased,
    for_bursts,
    louder,
    other_encoders,
    proposals,
    small_changes,
)
from temloop.design.requirements import Requirements
from temloop.model.errors import InputError
from temloop.report.summary import with_prefix
from temloop.scenario import Scenario, parse_scenario

NAME = "the design"
# So many proposals are calibrated, which is slow.
MOST_CALIBRATED = 2
# In seconds of CPU: how long a refusal tries one change, then several, starts a calibration, and ends it.
SMALL_CHANGES_UNTIL, EASINGS_UNTIL, CALIBRATED_UNTIL, GIVEN_UP_AT = 7.0, 11.0, 13.0, 16.0
PROPOSALS_A_CHANGE = 2
# Spikes that hum has swamped decode slowly, so proposals that fail are given only this long.
PROPOSALS_UNTIL = 6.0
IN_THE_MODEL = "no design works on a usual bench: in the model of the best, "
CIRCUIT = "[circuit]"
WIDE_TOLERANCE = 'tolerance = "5%"  # large capacitors come no closer'


def verified_design(wanted: Wanted, *, any_encoder: bool, warn: Callable[[str], object]) -> str:
    """A scenario's text, with its forecast. Fails with the limit, and a change that has worked.

    With `any_encoder`, the others are tried if the wanted one doesn't work, and `warn` is told.
    """
    warm_up(waveform=not isinstance(wanted, Requirements))
    start, faults = time.process_time(), list[str]()
    tried = [
        ("", islice(_promising(wanted, faults, until=start + PROPOSALS_UNTIL), MOST_CALIBRATED - any_encoder))
    ]
    if any_encoder:
        tried += [
            (option, islice(_promising(each, [], PROPOSALS_A_CHANGE), 1))
            for option, each in other_encoders(wanted)
        ]
    in_time = takewhile(lambda _: time.process_time() - start < CALIBRATED_UNTIL, tried)
    found = ((option, *each) for option, promising in in_time for each in promising)
    for option, text, scenario in islice(found, MOST_CALIBRATED):
        # Once a proposal has failed there is a reason to give, and a swamped board calibrates for minutes.
        result = None
        with given_up_at(start + CALIBRATED_UNTIL if faults else math.inf):
            result = forecast(scenario)
        if result is None:
            break
        figures, fault = result
        if not fault:
            if option:
                warn(f"this design has {option}, since with {wanted.encoder} {faults[0]}")
            if scenario.circuit.input_scale:
                warn(divider_needed(build_circuit(scenario, seed=0)))
            return f"# Forecast by the model of the drawn board, on the bench below:\n#   {figures}\n{text}"
        if not option:
            faults.insert(0, IN_THE_MODEL + fault)
    encoders = () if any_encoder else other_encoders(wanted)
    # Swamped signals and bursts use up the time. A swamped one fails slowly with no bursts, so is first.
    surely = chain(louder(wanted) if faults[0].startswith(IN_THE_MODEL) else (), for_bursts(wanted))
    in_turn = takewhile(
        lambda _: time.process_time() - start < SMALL_CHANGES_UNTIL, chain(encoders, small_changes(wanted))
    )
    raise InputError(f"{faults[0]}\n{_way_forward(wanted, chain(in_turn, surely), start)}")


def rules_broken_by(text: str) -> list[str]:
    scenario = parse_scenario(text, name=NAME)
    try:
        return list(broken_rules(scenario, build_circuit(scenario, seed=0)))
    except InputError as error:
        return [str(error)]


def _promising(
    wanted: Wanted, faults: list[str], most: int | None = None, until: float = math.inf
) -> Iterator[tuple[str, Scenario]]:
    """The proposals that keep the rules and pass the screen. `faults` is told why each other one doesn't."""
    try:
        for text in islice(proposals(wanted), most):
            try:
                yield _checked(text)
            except InputError as error:
                faults.append(str(error))
                if time.process_time() > until:
                    return
    except InputError as error:
        faults.append(str(error))


def _checked(text: str) -> tuple[str, Scenario]:
    scenario = parse_scenario(text, name=NAME)
    circuit = build_circuit(scenario, seed=0)
    keys = [WIDE_TOLERANCE] * lacks_parts(circuit)
    if circuit.input_scale < 1:
        keys.append(f"input_scale = {circuit.input_scale:g}  # {divider_needed(circuit)}")
    if keys and CIRCUIT not in text:
        return _checked("\n".join([text, CIRCUIT, *keys, ""]))
    for sentence in broken_rules(scenario, circuit):
        # One cause will do. The remedy names a scenario's keys, and here there is none.
        cause, time_scale = re.split("[.;] ", sentence)[0], with_prefix(scenario.machine.time_scale, "s")
        raise InputError(f"no board can be built for this: at T = {time_scale}, {cause}")
    if fault := screen(scenario):
        raise InputError(IN_THE_MODEL + fault)
    return text, scenario


def _way_forward(wanted: Wanted, changes: Iterator[tuple[str, Wanted]], start: float) -> str:
    """One of the `changes`; or else all the easings, less those that prove needless."""

    def within(seconds: float) -> bool:
        return time.process_time() - start < seconds

    def screened(changed: Wanted) -> Scenario | None:
        return next((scenario for _, scenario in _promising(changed, [], PROPOSALS_A_CHANGE)), None)

    def said(options: str, scenario: Scenario | None) -> str:
        """Empty if it doesn't work."""
        if scenario and not within(CALIBRATED_UNTIL):
            return (
                f"There was time only for the quick test, so this may be refused too. It works with {options}"
            )
        with given_up_at(start + GIVEN_UP_AT):
            if scenario and not forecast(scenario).fault:
                return f"It works with {options}"
        return ""

    for options, changed in changes:
        if sentence := said(options, screened(changed)):
            return sentence
    steps, passed = list(EASINGS), list[tuple[str, Scenario]]()
    for needless in takewhile(lambda _: within(EASINGS_UNTIL), EASINGS):
        fewer = [step for step in steps if step != needless]
        options, changed = eased(wanted, fewer)
        if options not in ("", eased(wanted, steps)[0]) and (scenario := screened(changed)):
            steps, passed = fewer, [(options, scenario), *passed]
    for sentence in filter(None, (said(*each) for each in passed)):
        return sentence
    options, changed = eased(wanted, EASINGS)
    nothing = "No change that was tried has worked. --unchecked prints the ideal design, if there is one"
    return said(options, screened(changed)) or nothing
