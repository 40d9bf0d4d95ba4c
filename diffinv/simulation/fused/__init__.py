"""The fused engine: whole trajectories in one kernel, generated from the traced loop."""
