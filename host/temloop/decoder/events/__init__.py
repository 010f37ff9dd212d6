"""The estimator: events, slow state, noise and faulty spikes, under one likelihood."""
