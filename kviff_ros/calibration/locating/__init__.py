"""Where the targets were, from the readings alone: expectation-maximisation over paths and the law."""
