"""Experiments on diffinv. They are not part of the package; run them from a checkout."""
