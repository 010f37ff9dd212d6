"""Events that vary in shape and sit on a background, as in a recording. Start at `finder.py`."""
