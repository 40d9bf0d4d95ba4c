"""Acceptance tests for grid-forming inverters."""
