"""The updates from a prediction to a posterior, and their parts. `methods` puts them together."""
