"""The bench: stimuli, both engines, the emulated board, and whole runs."""
