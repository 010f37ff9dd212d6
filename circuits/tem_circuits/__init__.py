"""Netlists, part values and ngspice: volts in, logic edges out."""
