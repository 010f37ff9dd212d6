"""The linear solver for bandlimited waveforms."""
