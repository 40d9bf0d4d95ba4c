"""The circuit, and what is asked of it: plants, setpoints and grid events."""
