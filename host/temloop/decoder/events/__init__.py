"""The estimator's decisions, in ordinary Python. Start at `tracker.py`; the arithmetic is in `arithmetic/`."""
