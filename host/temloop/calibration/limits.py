"""How many known events and spikes a calibration takes. The bench asks before it simulates any."""

from temloop.model.errors import InputError

LEAST_EVENTS, LEAST_EVENTS_WITH_IMPULSE = 8, 4
MOST_EVENTS, MOST_SPIKES = 2_000, 300_000


def check_sizes(events: int, *, with_impulse: bool = False) -> None:
    least = LEAST_EVENTS_WITH_IMPULSE if with_impulse else LEAST_EVENTS
    if events < least:
        raise InputError(f"too few known events: {events}, where {least} is the least and 48 is usual")
    if events > MOST_EVENTS:
        raise InputError(f"a calibration takes at most {MOST_EVENTS:,} known events, not {events:,}")
