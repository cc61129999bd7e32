"""Layer 2: step maps and their local errors."""
