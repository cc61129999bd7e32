"""Checks of what the bound assumes, by further samples.

The checks that need only the moments of the samples are in `_statistics`.
"""
