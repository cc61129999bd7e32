"""Checks of what the bound assumes, by experiments on the model.

The checks that need only the moments of the samples are in `_statistics`.
"""
