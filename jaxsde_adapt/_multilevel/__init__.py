"""Layer 4: level samples, their statistics, and the drivers."""
