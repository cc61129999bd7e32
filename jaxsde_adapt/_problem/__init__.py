"""From the inputs of a user to a problem that can be solved, and back to a `Solution`."""
