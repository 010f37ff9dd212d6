"""The bench: stimuli, both engines, the emulated mcu, and whole runs."""
