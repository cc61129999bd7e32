"""Random numbers, Sobol points and Brownian bridges."""
