"""Scores, baselines, and the comparison of filters. It imports up to scenarios."""
