"""What the text of a function proves: its limits, its dependences, and where it switches.

Each reader is one rule for the lines of a `Listing`. Nothing here knows of SDEs.
"""
