"""The feasible region of an inverter, and projections onto it."""
