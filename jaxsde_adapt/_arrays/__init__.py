"""Pytrees as vectors, safe roots, and the forms of loops and sums that XLA runs fast in a batch."""
