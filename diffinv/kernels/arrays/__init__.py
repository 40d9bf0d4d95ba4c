"""Arrays in the graph: found among scalars, differentiated whole, and printed as loops."""
