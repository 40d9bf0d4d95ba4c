"""Time steps made of passes over linked tables, in plain PyTorch or as one kernel."""
