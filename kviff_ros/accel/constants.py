"""The numbers that a torch function and its compiled twin must agree on."""

LIFT = 1e-11
"""Added to a matrix's diagonal as a share of it: above the rounding of a sum of 10⁴ squares, below any real effect."""

FLOOR = 1e-30
"""The least variance, so that equal particles can be whitened. Its root is far below the rounding of any state."""

MISFIT_SHARE = 0.5
"""How much of a regression's error counts as noise. All of it is the textbook rule; less helps to commit to a mode."""

IDLE = 0.02
"""A noise variance below this share of a channel's spread hardly changes the Kalman gain, and only blurs the cloud."""

USUAL_SURPRISE = 2.0
"""A median squared surprise up to this may be noise, whose own is 0.45. Above it, the Gaussian is at fault."""

FEWEST_FOR_MEDIAN = 5
"""With fewer channels, two outliers would already be the median."""

LEAST_LEFT = 1e-9
"""The least share of a channel's precision that is left without its own reading: what float64 can resolve."""

FLOW_STEP = 2.0
"""In units of the mean shift. Attraction and repulsion each hold half the kernel mass, so this undoes that half."""

SHOWN_LIFT, SHOWN_FLOOR = 1e-9, 1e-24
"""`LIFT` and `FLOOR` for a published covariance, which must stay positive definite in a user's own arithmetic."""
