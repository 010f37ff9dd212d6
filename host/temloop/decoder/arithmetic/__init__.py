"""The estimator's compiled arithmetic, and its loop for plain windows. The decisions are in `events/`."""
