"""How a spike that was stamped twice, or never, shows in the rows."""

# A second stamp comes sooner than this share of the intervals on both sides of it. A smooth rate can't.
ECHO = 0.4
# A residual is a whole number of levels if it is within this of one: two deviations of the noisiest board
# that is of use. More than three spikes in a row are seldom lost unnoticed.
WHOLE, MOST_MISSED = 0.25, 3
