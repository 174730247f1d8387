"""The updates from a prediction to a posterior, and their parts. `kviff` and `baselines` put them together."""
