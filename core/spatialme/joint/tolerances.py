"""The tolerances that the joint model's computations share."""

# Gains in log-likelihood. The first is a thousandth of a standard error, and the second a twentieth.
NO_GAIN = 5e-7
SMALL_GAIN = 1e-3
# An iteration need be right only to this share of what is at stake.
PRECISION = 1e-2
# A relative change, or a move in standard errors, that is small enough to act linearly.
SMALL_CHANGE = 0.1
# The most steps of an iteration, and the most tries at something that usually works at the first.
MOST_ITERATIONS = 100
MOST_TRIES = 12
# No standardised quantity is taken to be more than this many times another, which leaves digits to spare.
LARGEST_RATIO = 1e6
# A relative error that is mere rounding. As a variance it stands for none at all, with a finite precision.
ROUNDING = 1e-14
# The level of a test that a fault in the covariate's model, which is never exactly right, would also set off.
STRICT_LEVEL = 0.01
