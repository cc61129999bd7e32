"""One-step methods, and the local error of each."""
