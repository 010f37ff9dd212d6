"""What is wired to what, read from a deck, from a KiCad schematic's geometry, and from KiCad's own netlist.

Each reader gives the nets as a set of sets of pins, and each resistor's and capacitor's value. A pin is its
package's reference and its number, which is 0 for both ends of a resistor or a capacitor.
"""

import cmath
import math
import re
from collections import defaultdict

from tem_circuits.netlist import netlist_of

POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "Meg": 6}


def number(text):
    digits, prefix = re.fullmatch(r"([\d.]+)(\D*)", text).groups()
    return float(f"{digits}e{POWERS[prefix]}")


def _pin(reference, pin):
    return reference, 0 if reference[0] in "RC" else int(pin)


def _nets(pins_by_net):
    return {frozenset(pins) for pins in pins_by_net.values() if len(pins) > 1}


def of_deck(deck, circuit):
    """The deck has no pin numbers, so they come from the catalogue."""
    packages = {each.reference: each.package for part in netlist_of(circuit) for each in part.everything}
    nets, values = defaultdict(set), {}
    outside = re.sub(r"(?ims)^\.subckt.*?^\.ends", "", deck)
    for reference, unit, rest in re.findall(r"(?m)^(?:X|\* )?((?:[RCUDJ]|TP|VR)\d+)([A-D]?) (.*)", outside):
        words, package = rest.partition(" tem_")[0].split(), packages[reference]
        if reference[0] in "RC":
            values[reference] = number(words.pop())
        signals = package.units["ABCD".index(unit or "A")]
        for pin, net in zip(signals, words, strict=False):
            nets[net].add(_pin(reference, pin))
        for pin, net in package.power.items():
            assert net == "0" or net in words[len(signals) :]
            nets[net].add(_pin(reference, pin))
    return _nets(nets), values


def parsed(text):
    stack = [[]]
    for token in re.findall(r'"(?:\\.|[^"\\])*"|[()]|[^\s()]+', text):
        if token == "(":
            stack[-1].append(inner := [])
            stack.append(inner)
        elif token == ")":
            stack.pop()
        else:
            stack[-1].append(token.strip('"'))
    assert len(stack) == 1
    return stack[0][0]


def every(node, name):
    return [each for each in node if isinstance(each, list) and each[0] == name]


def first(node, name):
    return every(node, name)[0]


def of_kicad_netlist(text):
    export = parsed(text)
    nets = {
        first(net, "code")[1]: {
            _pin(first(node, "ref")[1], first(node, "pin")[1]) for node in every(net, "node")
        }
        for net in every(first(export, "nets"), "net")
    }
    parts = {
        first(each, "ref")[1]: first(each, "value")[1] for each in every(first(export, "components"), "comp")
    }
    return _nets(nets), {name: number(value) for name, value in parts.items() if name[0] in "RC"}


def of_schematic(text, *, labels=True):
    sheet, joined, pins, values = parsed(text), {}, [], {}
    library = {symbol[1]: symbol for symbol in every(first(sheet, "lib_symbols"), "symbol")}

    def point(node):
        return round(float(node[1]), 2), round(float(node[2]), 2)

    def net(place):
        while place in joined:
            place = joined[place]
        return place

    def join(one, other):
        if net(one) != net(other):
            joined[net(one)] = net(other)

    for wire in every(sheet, "wire"):
        join(*map(point, every(first(wire, "pts"), "xy")))
    for label in every(sheet, "label") * labels:
        join(point(first(label, "at")), label[1])
    for symbol in every(sheet, "symbol"):
        fields, at = {each[1]: each[2] for each in every(symbol, "property")}, first(symbol, "at")
        reference, unit = fields["Reference"], int(first(symbol, "unit")[1])
        for pin in every(every(library[first(symbol, "lib_id")[1]], "symbol")[unit - 1], "pin"):
            x, y = point(first(pin, "at"))
            turned = complex(x, -y if every(symbol, "mirror") else y) * cmath.rect(
                1, math.radians(float(at[3]))
            )
            place = point(["", float(at[1]) + turned.real, float(at[2]) - turned.imag])
            if reference.startswith("#PWR"):
                join(place, fields["Value"])
            elif reference[0] != "#":
                pins.append((place, _pin(reference, first(pin, "number")[1])))
        if reference[0] in "RC":
            values[reference] = number(fields["Value"])
    nets = defaultdict(set)
    for place, pin in pins:
        nets[net(place)].add(pin)
    return _nets(nets), values
