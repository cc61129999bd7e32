"""From the moments of the levels to a bound, an allocation and a decision. No JAX is imported."""
