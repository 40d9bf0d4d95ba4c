"""Questions about inverters that build on projection and simulation."""
