"""Results that are functions of the means: transforms, quantiles and tail means."""
