"""Layer 1, continued: what is measured on a path."""
