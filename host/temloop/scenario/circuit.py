"""The scenario's [circuit] table. A key that is left out follows from the kernel's T and the catalogue."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from temloop.scenario.values import File, NotNegative, Positive, Quantity, Table

Series = Literal["E6", "E12", "E24", "E48", "E96", "E192"]
ChipPin = Literal["in+", "in-", "out", "v+", "v-", "gnd", "nc"]
FilterPin = Literal["in", "out", "v+", "v-", "gnd", "nc"]
EncoderPin = Literal["in", "up", "down", "level", "v+", "v-", "gnd", "nc"]


class ModelSettings(Table):
    """A subcircuit in a SPICE file. `pins` gives the role of each of its pins, in the file's order."""

    needed_pins: ClassVar[tuple[str, ...]] = ("in+", "in-", "out")
    # Keys of the built-in part, whose work a model does itself.
    replaced_keys: ClassVar[tuple[str, ...]] = ()

    file: File | None = None
    subcircuit: str | None = None
    pins: tuple[str, ...] = ()
    supplies: tuple[Quantity, Quantity] | None = None
    dialect: Literal["spice", "pspice"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        stated = self.model_dump(exclude_defaults=True)
        if self.file is None and stated.get("dialect") == "spice":
            del stated["dialect"]
        if self.file is None:
            for key in stated.keys() & {*ModelSettings.model_fields, "pull_up"}:
                raise ValueError(f"{key} describes a model, so it needs `file`")
        else:
            for key in stated.keys() & self.replaced_keys:
                raise ValueError(f"{key} has no effect with `file`: the model sets it")
        if any(self.pins.count(pin) != 1 for pin in self.needed_pins):
            raise ValueError(f"pins must name each of {', '.join(self.needed_pins)} once")
        self._check_supplies()
        return self

    def _check_supplies(self) -> None:
        if self.supplies and not self.supplies[0] < 0 < self.supplies[1]:
            raise ValueError(
                "supplies must be [negative, positive]. The signals swing both ways round ground, so give "
                "a single 5 V supply, with ground at its middle, as [-2.5, 2.5]"
            )


class ChipSettings(ModelSettings):
    """`part` is a name in the catalogue. A figure that is given is simulated in place of the part's."""

    part: str | None = None


class OpAmpSettings(ChipSettings):
    replaced_keys = ("gain_bandwidth", "slew_rate", "gain", "output_resistance", "bias")

    pins: tuple[ChipPin, ...] = ("in+", "in-", "v+", "v-", "out")
    gain_bandwidth: Positive | None = None
    slew_rate: Positive | None = None
    gain: Annotated[Quantity, Field(ge=100)] | None = None
    output_resistance: Positive | None = None
    offset: NotNegative | None = None
    headroom: NotNegative | None = None
    drift: NotNegative | None = None
    bias: NotNegative | None = None
    noise: Positive | None = None


class ComparatorSettings(ChipSettings):
    replaced_keys = ("delay", "hysteresis")

    pins: tuple[ChipPin, ...] = ("in+", "in-", "v+", "v-", "out")
    delay: Positive | None = None
    offset: NotNegative | None = None
    hysteresis: NotNegative | None = None
    noise: NotNegative | None = None
    pull_up: Positive | None = None


class FilterSettings(ModelSettings):
    needed_pins = ("in", "out")

    file: File
    pins: tuple[FilterPin, ...] = ("in", "out")


class EncoderSettings(ModelSettings):
    """The whole encoder. `input_level` is added to the stimulus, and `params` go to the subcircuit."""

    needed_pins = ("in",)

    file: File
    pins: tuple[EncoderPin, ...] = Field()
    input_level: Quantity = 0.0
    logic_threshold: Quantity | None = None
    params: dict[str, Quantity] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_outputs(self) -> Self:
        outputs = sorted(pin for pin in self.pins if pin in ("up", "down", "level"))
        if outputs not in (["up"], ["down"], ["down", "up"], ["level"]):
            raise ValueError("pins must name the outputs: up, down, one of each, or level alone")
        return self

    def _check_supplies(self) -> None:
        if self.supplies is None and ({"v+", "v-"} & set(self.pins) or self.logic_threshold is None):
            raise ValueError(
                "supplies is missing: give [low, high] in volts, such as [0, 3.3]. "
                "A circuit with its own supplies needs logic_threshold instead"
            )
        if self.supplies and not self.supplies[0] < self.supplies[1]:
            raise ValueError("supplies must be [low, high], such as [0, 3.3] or [-5, 5]")


class ResetSettings(Table):
    part: str | None = None
    width: Positive | None = None
    on_resistance: Positive | None = None
    charge_injection: NotNegative | None = None


class SolverSettings(Table):
    max_step: Positive | None = None
    reltol: Annotated[Quantity, Field(ge=1e-9, le=1e-2)] | None = None
    timeout: Annotated[Quantity, Field(gt=0, le=1e6)] | None = None


class CircuitSettings(Table):
    """`filter` is one table for all channels, or one for each. `noise` is on from version 2."""

    noise: bool | None = None
    dielectric: Literal["C0G", "PP", "X7R"] | None = None
    tolerance: Annotated[Quantity, Field(ge=0, le=0.2)] = 0.02
    resistor_series: Series = "E96"
    capacitor_series: Series = "E12"
    supply: Positive = 5.0
    logic: Annotated[Quantity, Field(ge=3, le=5.5)] | None = None
    trip_level: Positive | None = None
    impedance: Positive | None = None
    least_decay: Positive | None = None
    quality: Annotated[Quantity, Field(gt=0.5, le=1000)] | None = None
    input_scale: Positive | None = None
    opamp: OpAmpSettings = OpAmpSettings()
    comparator: ComparatorSettings = ComparatorSettings()
    reset: ResetSettings = ResetSettings()
    solver: SolverSettings = SolverSettings()
    filter: tuple[FilterSettings, ...] = ()
    encoder: EncoderSettings | None = None

    @model_validator(mode="after")
    def _encoder_alone(self) -> Self:
        unused = (
            self.model_fields_set
            - {"encoder", "solver", "input_scale"}
            - ({"noise"} if not self.noise else set())
        )
        if self.encoder and unused:
            raise ValueError(
                f"{min(unused)} has no effect with [circuit.encoder], which is the whole circuit"
            )
        return self

    @field_validator("filter", mode="before")
    @classmethod
    def _one_or_many(cls, tables: object) -> object:
        return [tables] if isinstance(tables, dict) else tables
