"""Small models whose features are combined at random, each held to a plain NumPy simulator.

A new feature needs a field and its terms in `spec`, a few lines in `reference` and in `posed`.
"""
