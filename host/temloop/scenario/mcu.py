"""The scenario's [board] table: a microcontroller's profile, and any changes to it."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from temloop.scenario.values import Quantity, Table

# What each profile changes from the defaults below. docs/link.md says where the figures come from.
PROFILES: dict[str, dict[str, Any]] = {
    "generic": {},
    "atmega328p": {
        "clock_error_ppm": -2021.0,
        "synchroniser_delay": 187.5e-9,
        "interrupt_latency": 2e-6,
        "service_time": 12.2e-6,
        "overcapture": "counted",
        "channels": 1,
        "queue_depth": 127,
        "max_rate": 15_800.0,
        "byte_interval": 16e-6,
        "bridge_buffer": 128,
    },
    "stm32f4": {
        "clock": 84e6,
        "counter_bits": 32,
        "clock_error_ppm": 30.0,
        "synchroniser_delay": 30e-9,
        "interrupt_latency": 0.3e-6,
        "service_time": 1e-6,
        "channels": 4,
    },
    "rp2040": {
        "clock": 62.5e6,
        "counter_bits": 32,
        "clock_error_ppm": 30.0,
        "synchroniser_delay": 16e-9,
        "interrupt_latency": 1e-6,
        "service_time": 0.5e-6,
        "overcapture": "fifo",
        "channels": 4,
    },
}


class McuSettings(Table):
    """Timer, queue and UART, in SI units. A key that isn't given takes its value from `profile`."""

    profile: Literal["generic", "atmega328p", "stm32f4", "rp2040"] = "generic"
    clock: Quantity = Field(default=16e6, ge=1e3, le=1e12)
    counter_bits: int = Field(default=16, ge=8, le=32)
    clock_error_ppm: Quantity = Field(default=0.0, ge=-1e5, le=1e5)
    synchroniser_delay: Quantity = Field(default=0.0, ge=0, le=1)
    jitter: Quantity = Field(default=0.0, ge=0, le=1)
    interrupt_latency: Quantity = Field(default=0.0, ge=0)
    service_time: Quantity = Field(default=0.0, ge=0)
    overcapture: Literal["counted", "flagged", "fifo", "silent"] = "flagged"
    overflow_guard: bool = True
    channels: int = Field(default=8, ge=1, le=8)
    queue_depth: int = Field(default=2048, ge=1, le=1_000_000)
    max_rate: Quantity | None = Field(default=None, ge=1)
    baud: Quantity = Field(default=1e6, ge=300, le=4e9)
    byte_interval: Quantity = Field(default=0.0, ge=0, le=1)
    bridge_buffer: int = Field(default=0, ge=0, le=1_000_000)

    @model_validator(mode="after")
    def _apply_profile(self) -> Self:
        # Written past the frozen guard, so that `model_fields_set` stays what the user wrote.
        for key, value in PROFILES[self.profile].items():
            if key not in self.model_fields_set:
                self.__dict__[key] = value
        if self.clock != round(self.clock):
            raise ValueError("clock must be a whole number of hertz; put the rest in clock_error_ppm")
        half_wrap = 2 ** (self.counter_bits - 1) * self.tick
        if self.interrupt_latency + self.service_time >= half_wrap:
            raise ValueError(
                f"interrupt_latency and service_time must add up to less than half the counter's wrap, "
                f"{half_wrap:.3g} s, or no firmware can tell which wrap a capture belongs to"
            )
        return self

    @property
    def logic(self) -> float:
        """The volts that its pins take."""
        return 3.3 if self.profile in ("stm32f4", "rp2040") else 5.0

    @property
    def tick(self) -> float:
        return 1 / self.clock

    @property
    def timing_error(self) -> float:
        """The rms error of one spike's time, from rounding to a tick and from jitter."""
        return math.hypot(self.tick / math.sqrt(12), self.jitter)
