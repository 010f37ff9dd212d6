"""Whiten a channel's rows in blocks, which keeps the work linear, and learn their noise."""

import numpy as np

from temloop.equations.covariance import INPUT, SHAPE
from temloop.equations.reml import BLOCK, Blocks, Likelihood
from temloop.equations.responses import Responses
from temloop.equations.rows import Rows
from temloop.model.records import Floats

# Enough to give each size to a few percent.
MOST_BLOCKS = 64


def _blocks(responses: Responses, rows: Rows) -> Blocks:
    return Blocks.of(responses, [rows[first : first + BLOCK] for first in range(0, len(rows), BLOCK)])


def whitener_for(responses: Responses, rows: Rows, variances: Floats) -> Floats:
    """One matrix a block."""
    step = BLOCK * MOST_BLOCKS
    pieces = [
        _blocks(responses, rows[first : first + step]).whitener(variances)
        for first in range(0, len(rows), step)
    ]
    return np.concatenate([np.pad(each, ((0, 0), *[(0, BLOCK - each.shape[1])] * 2)) for each in pieces])


def whitened(whitener: Floats, columns: Floats) -> Floats:
    blocks = np.zeros((-(-len(columns) // BLOCK), BLOCK, columns.shape[1]))
    blocks.reshape(-1, columns.shape[1])[: len(columns)] = columns
    return np.asarray(whitener[: len(blocks)] @ blocks).reshape(-1, columns.shape[1])[: len(columns)]


def likeliest_variances(
    responses: Responses, rows: Rows, residual: Floats, start: Floats, *, smooth: bool
) -> Floats:
    """Without `smooth`, input noise and errors of the shape are left out."""
    count = min(len(rows), BLOCK * MOST_BLOCKS)
    blocks = _blocks(responses, rows[:count])
    padded = blocks.padded([residual[first : first + BLOCK, None] for first in range(0, count, BLOCK)])
    rough = ~np.isin(np.arange(len(start)), (INPUT, SHAPE))
    return Likelihood(blocks, padded).best(start * rough, rough | smooth)
