"""What is returned and stored: plans, results, records of runs, and their file format."""
