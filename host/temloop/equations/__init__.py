"""Spikes to rows, their columns and their covariance: what every solver and the calibration share."""
