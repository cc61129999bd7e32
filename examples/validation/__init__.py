"""Long statistical studies. `make validate` runs them and writes docs/validation.md."""
