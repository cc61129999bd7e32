"""What is measured on a path: final values, dates, integrals, extremes and barriers."""
