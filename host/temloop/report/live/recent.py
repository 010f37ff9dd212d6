"""The last seconds of a stream. The decoder's thread adds to them and a browser's reads them, unlocked."""

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from temloop.decoder import Decoded, Decoder
from temloop.link.statistics import LinkStatistics
from temloop.model.records import DecodedEvents, DecodedWaveform, Floats, Ints, Spikes
from temloop.model.score import INTERVAL_95
from temloop.report.findings import findings

KEPT_SECONDS, MOST_PORTIONS = 5.0, 2000
# A browser gets no more than this many spikes, events or samples: the latest.
MOST_SHOWN = 5000
CONDITION_SECONDS = 0.5


class _Portion(NamedTuple):
    until: float
    spikes: Spikes
    found: Decoded | None
    link: LinkStatistics


class Recent:
    def __init__(self, title: str, decoder: Decoder | None, *, calibrated: bool = False) -> None:
        self.title, self.ended = title, False
        self._decoder, self._calibrated = decoder, calibrated
        self._shows = ("waveform" if decoder.signal.bandwidth else "events") if decoder else "spikes"
        self._portions: deque[_Portion] = deque(maxlen=MOST_PORTIONS)
        self._conditions: dict[str, Any] = {}
        self._findings: list[str] = []
        self._due, self._until, self._events, self._flagged = 0.0, 0.0, 0, 0

    def add(self, batches: Sequence[Spikes], found: Decoded | None, link: LinkStatistics) -> None:
        resets = [at for at, batch in enumerate(batches) if batch.restarted]
        spikes = Spikes.join(batches[max(resets, default=0) :])
        if isinstance(found, DecodedEvents):
            self._events += len(found)
            self._flagged += int((found.status != "ok").sum())
        if resets:
            self._portions.clear()
            self._until, found = 0.0, None
        reached = spikes.until if math.isfinite(spikes.until) else 0.0
        self._until = max(self._until, reached, spikes.time.max(initial=0.0))
        self._portions.append(_Portion(self._until, spikes, found, link))
        while self._portions[0].until < self._until - KEPT_SECONDS:
            self._portions.popleft()
        if self._decoder and (link.ended or time.monotonic() >= self._due):
            conditions, self._due = self._decoder.conditions, time.monotonic() + CONDITION_SECONDS
            self._conditions = {name: float(np.nan_to_num(each)) for name, each in asdict(conditions).items()}
            self._findings = findings(conditions, calibrated=self._calibrated) + self._decoder.warnings

    def snapshot(self) -> dict[str, Any]:
        """All that the page shows, as JSON's types."""
        ended, portions = self.ended, list(self._portions.copy())
        first, link = (portions[0].link, portions[-1].link) if portions else (LinkStatistics(),) * 2
        recent = LinkStatistics(
            bytes=link.bytes - first.bytes, duration=link.duration - first.duration, baud=link.baud
        )
        spikes = Spikes.join(each.spikes for each in portions[_first_shown(portions) :])
        found = [each.found for each in portions]
        events = DecodedEvents.join(each for each in found if isinstance(each, DecodedEvents))
        samples = DecodedWaveform.join(each for each in found if isinstance(each, DecodedWaveform))
        until = portions[-1].until if portions else 0.0
        crowded = [each.time[-MOST_SHOWN] for each in (spikes, events, samples) if len(each) >= MOST_SHOWN]
        return {
            "title": self.title,
            "ended": ended,
            "shows": self._shows,
            "span": [max(until - KEPT_SECONDS, 0.0, *crowded), until],
            "rate": (link.spikes - first.spikes) / recent.duration if recent.duration > 0 else 0.0,
            "load": max(recent.load, 0.0),
            "link": asdict(link),
            "totals": {"events": self._events, "flagged": self._flagged},
            "conditions": self._conditions,
            "findings": self._findings + link.problems(closed=ended),
            "gaps": [_listed(np.clip(gap, 0.0, until)) for gap in spikes.gaps[-MOST_SHOWN // 100 :]],
            "spikes": _columns(time=spikes.time, channel=spikes.channel, polarity=spikes.polarity),
            "events": _columns(
                time=events.time, value=events.amplitude, half=INTERVAL_95 * events.amplitude_std
            )
            | {"status": events.status[-MOST_SHOWN:].tolist()},
            "waveform": _columns(
                time=samples.time, value=samples.value, half=INTERVAL_95 * samples.value_std
            ),
        }


def _first_shown(portions: list[_Portion]) -> int:
    later = np.cumsum([len(each.spikes) for each in reversed(portions)])
    return max(len(portions) - 1 - int(np.searchsorted(later, MOST_SHOWN)), 0)


def _columns(**columns: Floats | Ints) -> dict[str, Any]:
    return {name: _listed(column[-MOST_SHOWN:]) for name, column in columns.items()}


def _listed(column: Floats | Ints) -> list[float | None]:
    return [each if math.isfinite(each) else None for each in column.tolist()]
