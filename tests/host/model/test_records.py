import numpy as np
import pytest

from temloop import InputError, Spikes


@pytest.mark.parametrize(
    ("channel", "polarity", "message"),
    [(0, 1.9, "polarity .* 1.9"), (0.5, 1, "channel .* 0.5"), (np.nan, 1, "channel .* nan")],
)
def test_a_fraction_is_no_channel_or_polarity(channel, polarity, message):
    with pytest.raises(InputError, match=message):
        Spikes([1.0], [channel], [polarity])


def test_whole_floats_are_taken():
    assert Spikes([1.0], [2.0], [-1.0]).polarity.tolist() == [-1]
