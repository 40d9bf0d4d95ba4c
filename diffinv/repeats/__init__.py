"""Repeat a call's tensor operations without the Python that chose them."""
