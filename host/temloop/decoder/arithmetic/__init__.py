"""The estimator's compiled arithmetic, and its loop for plain windows. `events/` decides what to do with them."""
