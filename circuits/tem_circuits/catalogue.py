"""The chips that boards are made of. Of each kind, the first that meets a design's needs is taken."""

from dataclasses import replace

from tem_circuits.chips import (
    Clamp,
    Comparator,
    Nor,
    OneShot,
    OpAmp,
    Package,
    Reference,
    Supervisor,
    Suppressor,
    Switch,
    Trimmer,
)

TI, ADI = "Texas Instruments", "Analog Devices"
SOIC_8 = "SOIC-8", "Package_SO:SOIC-8_3.9x4.9mm_P1.27mm"
SOIC_14 = "SOIC-14", "Package_SO:SOIC-14_3.9x8.7mm_P1.27mm"
SOIC_16 = "SOIC-16", "Package_SO:SOIC-16_3.9x9.9mm_P1.27mm"
TSSOP_16 = "TSSOP-16", "Package_SO:TSSOP-16_4.4x5mm_P0.65mm"
SOT_23 = "SOT-23", "Package_TO_SOT_SMD:SOT-23"


def dual(part_number: str) -> Package:
    """The pins that nearly every dual op-amp or comparator has."""
    return Package(part_number, *SOIC_8, ((3, 2, 1), (5, 6, 7)), {8: "vpos", 4: "vneg"})


def _quad(part_number: str) -> Package:
    units = (3, 2, 1), (5, 6, 7), (10, 9, 8), (12, 13, 14)
    return Package(part_number, *SOIC_14, units, {4: "vpos", 11: "vneg"})


def _switches(part_number: str) -> tuple[Package]:
    units = (2, 3, 1), (15, 14, 16), (10, 11, 9), (7, 6, 8)
    return (Package(part_number, *TSSOP_16, units, {13: "vpos", 4: "vneg", 5: "0"}),)


_OPA192 = OpAmp(
    name="OPA192",
    manufacturer=TI,
    source="SBOS620E",
    packages=(dual("OPA2192IDR"), _quad("OPA4192IDR")),
    unchecked=("offset", "gain", "output_resistance", "headroom", "corner", "supply_gain"),
    least_supply=2.25,
    most_supply=18.0,
    gain_bandwidth=10e6,
    slew_rate=20e6,
    gain=2e6,
    output_resistance=375.0,
    headroom=0.2,
    offset=25e-6,
    drift=0.2e-6,
    bias=5e-12,
    noise=4.6e-9,
    corner=420.0,
    supply_gain=1e-5,
)
_ALL = ("all",)
OP_AMPS = (
    _OPA192,
    replace(
        _OPA192,
        name="OPA197",
        source="the OPAx197 datasheet",
        packages=(dual("OPA2197IDR"), _quad("OPA4197IDR")),
        unchecked=_ALL,
        offset=100e-6,
        drift=0.5e-6,
    ),
    replace(
        _OPA192,
        name="OPA2156",
        source="the OPA2156 datasheet",
        packages=(dual("OPA2156IDR"),),
        unchecked=_ALL,
        gain_bandwidth=25e6,
        slew_rate=40e6,
        output_resistance=25.0,
        headroom=0.25,
        offset=200e-6,
        drift=0.5e-6,
        noise=3e-9,
        corner=1200.0,
    ),
    replace(
        _OPA192,
        name="OPA2810",
        source="the OPA2810 datasheet",
        packages=(dual("OPA2810IDR"),),
        unchecked=_ALL,
        least_supply=2.375,
        most_supply=13.5,
        gain_bandwidth=70e6,
        slew_rate=192e6,
        gain=1e6,
        output_resistance=15.0,
        offset=1.5e-3,
        drift=2.5e-6,
        bias=2e-12,
        noise=6e-9,
        corner=1500.0,
    ),
    replace(
        _OPA192,
        name="TL072H",
        source="the TL07xx datasheet",
        packages=(dual("TL072HIDR"), _quad("TL074HIDR")),
        unchecked=_ALL,
        most_supply=20.0,
        gain_bandwidth=5.25e6,
        output_resistance=125.0,
        headroom=1.5,  # its inputs must stay this far above the negative supply
        offset=4e-3,
        drift=2e-6,
        bias=1e-12,
        noise=18e-9,
        corner=3200.0,
        supply_gain=3e-5,
    ),
)

COMPARATORS = (
    Comparator(
        name="LT1011",
        manufacturer=ADI,
        source="1011afe",
        packages=(Package("LT1011CS8#PBF", *SOIC_8, ((2, 3, 7),), {8: "vpos", 4: "vneg", 1: "0"}),),
        unchecked=("delay", "lag", "offset", "drift", "bias", "noise"),
        least_supply=2.5,
        most_supply=18.0,
        # These give 170 ns at 5 mV of overdrive, after a step of 100 mV.
        delay=60e-9,
        lag=54e-9,
        hysteresis=0.0,
        offset=1.5e-3,
        drift=4e-6,
        bias=-25e-9,
        noise=50e-6,
        input_headroom=1.5,
        pull_up=1e3,
        layout="keep its output away from its inputs, and from the open pins 5 and 6.",
    ),
    Comparator(
        name="LT1719",
        manufacturer=ADI,
        source="1719fa",
        # Pin 6 shuts it down unless it is low.
        packages=(
            Package(
                "LT1719CS8#PBF",
                *SOIC_8,
                ((2, 3, 7),),
                {1: "vpos", 4: "vneg", 8: "vlogic", 5: "0", 6: "0"},
                {6: "SHDN"},
            ),
        ),
        unchecked=("offset", "drift", "bias", "noise", "most_supply"),
        least_supply=1.35,
        most_supply=5.25,
        # These give its 7 ns at 5 mV of overdrive and 4.5 ns at 20 mV, after a step of 100 mV.
        delay=2.9e-9,
        lag=2e-9,
        hysteresis=4e-3,
        offset=2.5e-3,
        drift=10e-6,
        bias=-2.5e-6,
        noise=70e-6,
        input_headroom=1.2,
        layout="0.02 pF from output to input makes it oscillate. Keep both short, with ground between.",
    ),
)

_SWITCH_LAYOUT = "keep the summing node short, with ground round it and no logic beside it."
SWITCHES = (
    Switch(
        name="ADG612",
        manufacturer=ADI,
        source="ADG611/ADG612/ADG613, revision A",
        packages=_switches("ADG612YRUZ"),
        unchecked=("delay",),
        least_supply=2.7,
        most_supply=5.5,
        on_resistance=85.0,
        charge_injection=1e-12,
        delay=35e-9,
        leakage=10e-12,
        layout=_SWITCH_LAYOUT,
    ),
    Switch(
        name="ADG1212",
        manufacturer=ADI,
        source="the ADG1211/ADG1212/ADG1213 datasheet",
        packages=_switches("ADG1212YRUZ"),
        unchecked=_ALL,
        least_supply=5.0,
        most_supply=16.5,
        on_resistance=120.0,
        charge_injection=1e-12,
        delay=100e-9,
        leakage=20e-12,
        layout=_SWITCH_LAYOUT,
    ),
)

GATES = (
    Nor(
        name="74HC02",
        manufacturer=TI,
        source="the SN74HC02 datasheet",
        packages=(
            Package(
                "SN74HC02DR",
                *SOIC_14,
                ((2, 3, 1), (5, 6, 4), (8, 9, 10), (11, 12, 13)),
                {14: "vlogic", 7: "0"},
            ),
        ),
        unchecked=_ALL,
        delay=9e-9,
    ),
)

ONE_SHOTS = (
    OneShot(
        name="74HC221",
        manufacturer=TI,
        source="the CD74HC221 datasheet",
        packages=(
            Package(
                "CD74HC221M96",
                *SOIC_16,
                ((1, 2, 3, 15, 14, 13, 4), (9, 10, 11, 7, 6, 5, 12)),
                {16: "vlogic", 8: "0"},
            ),
        ),
        unchecked=_ALL,
        factor=0.7,
        spread=0.05,
        drift=2e-4,
        layout="put its timing parts at its pins. Stray capacitance and a noisy VLOGIC move the dead time.",
        stray=70e-12,
        least_resistance=2e3,
        least_width=300e-9,
        delay=18e-9,
    ),
)

REFERENCES = (
    Reference(
        name="REF5025",
        manufacturer=TI,
        source="SBOS410F",
        packages=(Package("REF5025AIDR", *SOIC_8, ((6,),), {2: "vpos", 4: "0"}),),
        unchecked=("noise", "supply_gain", "least_supply"),
        least_supply=2.7,
        most_supply=18.0,
        volts=2.5,
        offset=2.5e-3,
        drift=2.5 * 8e-6 / 3,
        noise=15e-6,
        supply_gain=1e-4,
    ),
)

SUPERVISORS = tuple(
    Supervisor(
        name=f"MAX810{grade}",
        manufacturer=ADI,
        source="the MAX809/MAX810 datasheet",
        packages=(Package(f"MAX810{grade}EUR+T", *SOT_23, ((2,),), {3: "vlogic", 1: "0"}),),
        unchecked=_ALL,
        threshold=threshold,
        hold=0.24,
    )
    for grade, threshold in (("M", 4.38), ("S", 2.93), ("R", 2.63))
)
TRIMMER = Trimmer(
    name="3296W",
    manufacturer="Bourns",
    source="the 3296 datasheet",
    packages=(
        Package(
            "3296W-1-103LF", "25 turns", "Potentiometer_THT:Potentiometer_Bourns_3296W_Vertical", ((2, 3, 1),)
        ),
    ),
    unchecked=_ALL,
    resistance=10e3,
    adjustability=1e-4,
    drift=20e-6,  # mostly how the two supplies drift apart
)
CLAMP = Clamp(
    name="BAT54S",
    manufacturer="Nexperia",
    source="the BAT54S datasheet",
    packages=(Package("BAT54S,215", *SOT_23, ((1, 2, 3),)),),
    unchecked=_ALL,
)
SUPPRESSOR = Suppressor(
    name="PESD24VL1BA",
    manufacturer="Nexperia",
    source="the PESD24VL1BA datasheet",
    packages=(Package("PESD24VL1BA,115", "SOD-323", "Diode_SMD:D_SOD-323", ((1, 2),)),),
    unchecked=_ALL,
)
