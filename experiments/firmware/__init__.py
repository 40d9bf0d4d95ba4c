"""Exported C in closed loop with a three-phase plant, and on a Cortex-M4F."""
