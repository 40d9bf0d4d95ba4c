"""Tables of scenarios: evaluated, tuned and reported on, by one process or many."""
