"""The scenarios' names, for code that must not wait for torch to load."""

NAMES = (
    "linear",
    "linear_bias",
    "linear_correlated",
    "cubic",
    "cubic_cauchy",
    "cubic_lognormal",
    "multi_target",
    "multi_target_bias",
    "acoustic",
    "come_and_go",
)
