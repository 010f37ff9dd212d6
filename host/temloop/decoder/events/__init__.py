"""The estimator's decisions, in ordinary Python. Start at `tracker.py`."""
