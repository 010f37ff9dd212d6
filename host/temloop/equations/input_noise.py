"""The covariance that white input noise gives two rows, as differences of one tabulated function.

The filters' outputs have a covariance R(u) that depends only on the time u between them. With F its integral
over the time of each row that integrates, two rows' covariance is F(end − end′) − F(start − end′) −
F(end − start′) + F(start − start′). Each kernel is taken as constant on many small cells. R is then made of
straight lines and F of cubics, so the table is an exact covariance, and can't turn negative.
"""

from functools import lru_cache
from itertools import product

import numpy as np

from temloop.model.compiled import inlined
from temloop.model.kernels import Kernel
from temloop.model.machine import Machine, noise_kernels
from temloop.model.records import Floats
from temloop.model.signal import response

CELLS = 2048
# The share of a kernel's tail that the table leaves out.
NEGLIGIBLE = 1e-7


def tabulate_input_noise(machine: Machine) -> tuple[Floats, float, Floats]:
    """F for each pair of channels, as a cubic a cell; the cells' width; and each channel's ∫R."""
    # The decoder takes a warm filter's errors of shape as input noise.
    if not (machine.noise.input or machine.validity.gain_std):
        return np.empty((0, 0, 0, 4)), 1.0, np.zeros(len(machine.channels))
    kernels = noise_kernels(machine)
    return _tabulated(kernels, tuple(channel.trigger.integrates for channel in machine.channels))


@lru_cache(maxsize=4)
def _tabulated(kernels: tuple[Kernel, ...], integrates: tuple[bool, ...]) -> tuple[Floats, float, Floats]:
    shapes = [response(kernel) for kernel in kernels]
    first, last = min(s.start for s in shapes), max(s.time_of_fraction(1 - NEGLIGIBLE) for s in shapes)
    edges, step = np.linspace(first, last, CELLS + 1, retstep=True)
    areas = []
    for shape in shapes:
        running, total = shape.integral()
        areas.append(np.diff(np.where(edges < shape.end, running(edges), total)))
    table = np.zeros((len(shapes), len(shapes), 2 * CELLS + 2, 4))
    for one, other in product(range(len(shapes)), repeat=2):
        # Two zeros at each end leave a first and a last cell in which F is a straight line.
        nodes = np.pad(np.correlate(areas[one], areas[other], "full") / step, 2)
        cubics = table[one, other]
        cubics[:, 0], cubics[:, 1] = nodes[:-1], np.diff(nodes)
        for factor in [step] * integrates[one] + [-step] * integrates[other]:
            cubics[:, 1:] = cubics[:, :-1] * factor / [1, 2, 3]
            totals = np.append(0, np.cumsum(cubics[:-1, 1:].sum(axis=1)))
            # Counting from the middle keeps F small where rows are close, and their covariance is delicate.
            cubics[:, 0] = totals - totals[CELLS + 1]
    return table, float(step), np.array([area.sum() ** 2 for area in areas])


@inlined
def look_up_noise(table: Floats, one: int, other: int, cells: float) -> float:
    """F, at a time difference given in cells."""
    place = cells + (CELLS + 1)
    floor = int(min(max(place, 0.0), 2.0 * CELLS + 1))
    x, cell = place - floor, np.uint64(floor)
    value = table[one, other, cell, 2] + x * table[one, other, cell, 3]
    return float(table[one, other, cell, 0] + x * (table[one, other, cell, 1] + x * value))
