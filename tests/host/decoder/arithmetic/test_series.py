"""The waveform decoder's compiled sums, against NumPy."""

import numpy as np
from scipy import linalg

from temloop.decoder.waveform.series import row_shares, sums, waves, whitened_rows
from temloop.equations.algebra import cholesky
from tests.host.small_problem import TRUTH, as_band, assert_close, captured, covariance

GAINS = np.random.default_rng(0).normal(size=(2, 7, 2)) @ [1, 1j]


def test_waves_and_their_sums():
    angles, channels = np.linspace(-3, 9, 10), np.arange(10) % 2
    expected = GAINS[channels] * np.exp(1j * np.outer(angles, np.arange(7)))
    assert_close(waves(angles, channels, GAINS), expected)
    assert_close(sums(angles, channels, GAINS), expected.sum(axis=1).real)


def test_each_rows_share_of_each_wave():
    rows = captured()
    start, end = (np.exp(300j * np.outer(rows[name] - 0.01, np.arange(7))) for name in ("start", "end"))
    expected = GAINS[0] * (end - rows["carry"][:, None] * start)
    expected[:, 0] = GAINS[0, 0] * rows["exposure"]
    assert_close(row_shares(rows, 0.01, 300.0, GAINS), expected)


def test_whitening_by_rows():
    dense = covariance(captured(), TRUTH)
    band, matrix = as_band(dense, 2), np.random.default_rng(0).normal(size=(len(dense), 3))
    cholesky(band)
    assert_close(
        whitened_rows(band, matrix), linalg.solve_triangular(np.linalg.cholesky(dense), matrix, lower=True)
    )
