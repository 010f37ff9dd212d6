"""Sums of sinusoids at even frequencies, as compiled loops over rows and times."""

import numpy as np

from temloop.equations.hum import turn
from temloop.equations.rows import Rows
from temloop.model.compiled import compiled
from temloop.model.records import Floats, Ints
from temloop.model.spectra import Complexes


@compiled
def row_shares(rows: Rows, centre: float, rate: float, gains: Complexes) -> Complexes:
    """What exp(j·k·rate·(t − centre)) adds to each row. `gains` lead from the input to each channel's Y."""
    shares = np.empty((len(rows), gains.shape[1]), np.complex128)
    for index in range(len(rows)):
        row = rows[index]
        first, last = turn(rate * (row.start - centre)), turn(rate * (row.end - centre))
        at_start, at_end = row.carry + 0j, 1 + 0j
        shares[index, 0] = gains[row.channel, 0] * (row.exposure if row.integrates else 1 - row.carry)
        for line in range(1, gains.shape[1]):
            at_start, at_end = at_start * first, at_end * last
            shares[index, line] = gains[row.channel, line] * (at_end - at_start)
    return shares


@compiled
def waves(angles: Floats, channels: Ints, gains: Complexes) -> Complexes:
    """A row of gain·exp(j·k·angle) for each angle, with its channel's gains."""
    found = np.empty((len(angles), gains.shape[1]), np.complex128)
    for index in range(len(angles)):
        step, wave = turn(angles[index]), 1 + 0j
        for line in range(gains.shape[1]):
            found[index, line] = gains[channels[index], line] * wave
            wave *= step
    return found


@compiled
def whitened_rows(factor: Floats, matrix: Floats) -> Floats:
    """As `algebra.whiten`, but for a matrix with a row for each equation."""
    result, last = np.empty_like(matrix), factor.shape[1] - 1
    for row in range(len(matrix)):
        for column in range(matrix.shape[1]):
            result[row, column] = matrix[row, column] * factor[row, last]
        for back in range(1, min(last, row) + 1):
            tie = factor[row, last - back] * factor[row, last]
            if tie:
                for column in range(matrix.shape[1]):
                    result[row, column] -= tie * result[row - back, column]
    return result


@compiled
def sums(angles: Floats, channels: Ints, gains: Complexes) -> Floats:
    """The real part of each row's sum in `waves`, by Clenshaw's recurrence."""
    found = np.empty(len(angles))
    for index in range(len(angles)):
        step, later, latest = turn(angles[index]), 0j, 0j
        for line in range(gains.shape[1] - 1, 0, -1):
            gain = gains[channels[index], line] - latest
            later, latest = gain + complex(2 * step.real * later.real, 2 * step.real * later.imag), later
        found[index] = (gains[channels[index], 0] + later * step - latest).real
    return found
