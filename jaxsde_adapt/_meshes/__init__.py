"""One path: its uniform, graded or adaptive mesh, its dual and its error indicators.

The adaptive algorithm of the paper is in `refine` and `indicators`.
"""
