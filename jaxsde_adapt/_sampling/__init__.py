"""Level samples in compiled batches, on threads and devices."""
