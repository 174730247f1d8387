"""Gaussians, their mixtures, noise laws and importance weights."""
