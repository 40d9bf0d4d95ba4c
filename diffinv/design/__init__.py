"""From a data sheet to tuned, tested firmware."""
