"""Pytrees as vectors, and the forms of loops and sums that XLA runs fast for a batch of paths."""
