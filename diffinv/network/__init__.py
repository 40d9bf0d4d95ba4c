"""Many inverters on one grid: its power flow, and its circuit in time."""
