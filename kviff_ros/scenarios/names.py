"""The scenarios' names and where each is defined, for code that must not wait for torch to load."""

HOMES = {
    "linear": "linear:SCENARIO",
    "linear_bias": "linear:BIAS",
    "linear_correlated": "linear:CORRELATED",
    "cubic": "cubic:SCENARIO",
    "cubic_cauchy": "cubic:CAUCHY",
    "cubic_lognormal": "cubic:LOGNORMAL",
    "multi_target": "multi_target:SCENARIO",
    "multi_target_bias": "multi_target:BIAS",
    "acoustic": "acoustic:SCENARIO",
    "come_and_go": "multi_target:COME_AND_GO",
    "tags": "tags:SCENARIO",
    "home": "home:SCENARIO",
}
NAMES = tuple(HOMES)
