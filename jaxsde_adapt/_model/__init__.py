"""The equation: what the user writes, its checks, and its form on flat real vectors."""
