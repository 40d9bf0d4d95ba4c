"""Tuning gains and weights by gradient."""
