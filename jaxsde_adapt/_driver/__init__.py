"""The host loop of `expectation`. Its line of stages is in `driver`."""
