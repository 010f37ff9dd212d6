"""From a serial port or a recording to spikes."""
