"""The statuses of decoded events."""

STATUSES = ("ok", "misfit", "few-spikes", "uncertain", "gap", "out-of-range", "restarted")
OK, MISFIT, FEW_SPIKES, UNCERTAIN, GAP, OUT_OF_RANGE, RESTARTED = range(len(STATUSES))
# These are never reported: what noise could have made, and a single unexpected spike.
NOISE, LONE_SPIKE = -1, -2

# Equations beyond the unknowns that are needed to check a fit.
LEAST_SPARE_ROWS = 2
# An amplitude this many deviations from zero is an event.
SIGNIFICANT = 6.0
# Decoded events may lie this much further apart than the stated span, and still be one burst.
SPAN_MARGIN = 1.05
