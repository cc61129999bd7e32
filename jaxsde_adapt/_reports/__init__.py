"""Layer 5: the convergence test and plots."""
