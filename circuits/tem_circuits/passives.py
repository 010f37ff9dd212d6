"""Resistors, capacitors and connectors that can be ordered, and how they change with temperature."""

import math
from typing import NamedTuple

from tem_circuits.chips import Package

# A temperature coefficient is drawn with its datasheet's limit at this many deviations.
LIMIT_IN_DEVIATIONS = 3.0
# Absorption is spread over about three decades of time. The one round T is simulated.
ABSORBED_SHARE = 1 / 3


class Material(NamedTuple):
    """A value changes by `coefficient` ± `scatter` a degree. `absorption` is a capacitor's, as a share."""

    name: str
    coefficient: float
    scatter: float
    absorption: float = 0.0


class Item(NamedTuple):
    """The package's part number is empty if nothing in the series has the value and the tolerance."""

    manufacturer: str
    package: Package
    material: Material


THIN_FILM, THICK_FILM = Material("thin film", 0.0, 25e-6), Material("thick film", 0.0, 100e-6)
STABLE_FILM = Material("thin film, 10 ppm/°C", 0.0, 10e-6)
DIELECTRICS = {
    each.name: each
    for each in (
        Material("C0G", 0.0, 30e-6, 1e-3),
        Material("PP", -200e-6, 100e-6, 5e-4),
        Material("X7R", -500e-6, 1000e-6, 2.5e-2),
    )
}
METRIC = {"0805": "2012", "1206": "3216", "1210": "3225", "2220": "5750"}
# The largest value of each size, with the code of its voltage: 5 is 50 V, and 3 is 25 V.
CERAMIC_SIZES = {
    "C0G": ((22e-9, "0805", 5), (100e-9, "1206", 3), (220e-9, "1210", 3), (470e-9, "2220", 5)),
    "X7R": ((1e-6, "0805", 5), (10e-6, "1206", 3)),
}
GRADES = {
    "thin film": ((0.01, "F"), (0.005, "D"), (0.001, "B")),
    STABLE_FILM.name: ((0.001, "B"),),
    "thick film": ((0.01, "F"),),
    "C0G": ((0.05, "J"), (0.02, "G"), (0.01, "F")),
    "X7R": ((0.1, "K"), (0.05, "J")),
    "PP": ((0.05, "J"),),
}
FILM_VALUES = 0.1e-6, 4.7e-6
THIN_FILM_VALUES, MOST_RESISTANCE = (4.7, 1e6), 10e6
TEST_POINT = Package("", "pad", "TestPoint:TestPoint_Pad_D1.5mm", ((1,),))
MOUNTING_HOLE = Package("", "M3", "MountingHole:MountingHole_3.2mm_M3", ((),))
KEYED_HEADER = Package(
    "B4B-XH-A(LF)(SN)",
    "XH, 4 pins, keyed",
    "Connector_JST:JST_XH_B4B-XH-A_1x04_P2.50mm_Vertical",
    ((1, 2, 3, 4),),
)
# By kind: the manufacturer and the package.
HARDWARE = {
    "test_point": ("", TEST_POINT),
    "mounting_hole": ("", MOUNTING_HOLE),
    "keyed_connector": ("JST", KEYED_HEADER),
}


def resistor(ohms: float, tolerance: float, *, stable: bool = False) -> Item:
    """Yageo's RT series, or RC where that ends."""
    material, drift = (STABLE_FILM, "B") if stable else (THIN_FILM, "D")
    if not THIN_FILM_VALUES[0] <= ohms <= THIN_FILM_VALUES[1]:
        material = THICK_FILM
    group = min(max(math.floor(math.log10(ohms) / 3 + 1e-9), 0), 2)
    whole, _, decimals = f"{ohms / 1000**group:.3g}".partition(".")
    code, grade = f"{whole}{'RKM'[group]}{decimals}", _grade(material, tolerance)
    number = f"RC0805{grade}R-07{code}L" if material is THICK_FILM else f"RT0805{grade}R{drift}07{code}L"
    sold = bool(grade) and 1 <= ohms <= MOST_RESISTANCE
    return Item(
        "Yageo", Package(number * sold, "0805", "Resistor_SMD:R_0805_2012Metric", ((1, 2),)), material
    )


def capacitor(farads: float, tolerance: float, dielectric: str | None) -> Item:
    """KEMET's ceramics, or Panasonic's polypropylene. With no `dielectric`, C0G as far as it goes."""
    material = DIELECTRICS[dielectric or ("C0G" if farads <= CERAMIC_SIZES["C0G"][-1][0] else "PP")]
    grade, power = _grade(material, tolerance), math.floor(math.log10(farads) + 1e-9) + 11
    digits = farads / 10.0 ** (power - 12)
    code = f"{digits:.0f}{power % 10}"  # two digits and a power of ten, in pF; 9 stands for a tenth
    sold = bool(grade) and power >= -1 and math.isclose(digits, round(digits))
    if material.name == "PP":
        sold &= FILM_VALUES[0] <= farads <= FILM_VALUES[1]
        footprint = "Capacitor_THT:C_Rect_L18.0mm_W11.0mm_P15.00mm_FKS3_FKP3"
        return Item(
            "Panasonic", Package(f"ECW-FD2W{code}{grade}" * sold, "radial", footprint, ((1, 2),)), material
        )
    sizes = CERAMIC_SIZES[material.name]
    most, size, volts = next((each for each in sizes if farads <= each[0]), sizes[-1])
    number = f"C{size}C{code}{grade}{volts}{'G' if material.name == 'C0G' else 'R'}ACTU" * (
        sold and farads <= most
    )
    footprint = f"Capacitor_SMD:C_{size}_{METRIC[size]}Metric"
    return Item("KEMET", Package(number, size, footprint, ((1, 2),)), material)


def header(pins: int) -> tuple[str, Package]:
    footprint = f"Connector_PinHeader_2.54mm:PinHeader_1x{pins:02}_P2.54mm_Vertical"
    units = (tuple(range(1, pins + 1)),)
    return "Würth Elektronik", Package(f"6130{pins:02}11121", f"1x{pins} header, 2.54 mm", footprint, units)


def _grade(material: Material, tolerance: float) -> str:
    return next((letter for limit, letter in GRADES[material.name] if limit <= tolerance * (1 + 1e-9)), "")
