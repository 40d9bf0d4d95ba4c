"""Screen a network: a fault at every bus, and the loss of every line."""
