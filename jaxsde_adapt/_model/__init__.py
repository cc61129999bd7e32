"""Layer 1: the SDE, its checks, and its flat form."""
