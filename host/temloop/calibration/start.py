"""Recognise a channel's trigger: make a first fit of each kind that could have fired its spikes."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from temloop.calibration.alignment import Alignment
from temloop.calibration.channel_fit import ChannelFit
from temloop.calibration.diagnosis import NEVER_RETURNS, SAME_WAY, Unfit, cause, explained_share
from temloop.calibration.known import KnownInput
from temloop.calibration.observations import Heard, observe
from temloop.calibration.regression import AnyBasis
from temloop.calibration.screening import unexplained
from temloop.model.errors import InputError
from temloop.model.records import Spikes
from temloop.model.triggers import IntegrateAndFire, LevelCrossing, Trigger
from temloop.model.triggers.base import MAY_ALTERNATE, turns

FAILURES = Unfit, np.linalg.LinAlgError


@dataclass(frozen=True, eq=False)
class Start(Generic[AnyBasis]):
    heard: Heard
    alignment: Alignment
    fit: ChannelFit[AnyBasis]


def start_channel(
    spikes: Spikes,
    known: KnownInput[AnyBasis],
    channel: int,
    stated: Trigger | type[Trigger] | None,
    clock: Alignment | float | None,
) -> Start[AnyBasis]:
    """With the trigger that explains most. `clock` is another channel's, or a stated offset."""
    starts, failures = [], []
    for heard in observe(spikes, channel, known.spacing, stated):
        alignment = clock if isinstance(clock, Alignment) else known.align(heard.problem.rows, clock)
        try:
            starts.append(Start(heard, alignment, known.first_fit(heard.problem, alignment, channel)))
        except FAILURES as failure:
            failures.append(
                (explained_share(*known.coarse_fit(heard.problem.rows, alignment)), heard, alignment, failure)
            )
    if starts:
        return min(starts, key=lambda start: unexplained(start.fit))
    if not stated and _rises_fit(spikes, known, channel, clock):
        raise InputError(SAME_WAY)
    if LevelCrossing in (stated, type(stated)) and _fits(spikes, known, channel, clock):
        raise InputError(NEVER_RETURNS)
    raise refusal(spikes, known, *max(failures, key=lambda each: each[0])[1:])


def refusal(
    spikes: Spikes,
    known: KnownInput[Any],
    heard: Heard,
    alignment: Alignment,
    failure: Exception,
) -> InputError:
    finding = str(failure) if isinstance(failure, Unfit) else "no response fits them"
    fit = failure.fit if isinstance(failure, Unfit) else None
    return InputError(f"{cause(known, heard.problem.rows, alignment, len(spikes.gaps), fit)} ({finding})")


def _rises_fit(spikes: Spikes, known: KnownInput[Any], channel: int, clock: Alignment | float | None) -> bool:
    alternate = turns(spikes.polarity[spikes.channel == channel]) > MAY_ALTERNATE
    return alternate and _fits(spikes[spikes.polarity > 0], known, channel, clock)


def _fits(spikes: Spikes, known: KnownInput[Any], channel: int, clock: Alignment | float | None) -> bool:
    """As integrate-and-fire."""
    with suppress(InputError):
        return bool(start_channel(spikes, known, channel, IntegrateAndFire, clock))
    return False
