"""The optimisation methods, the minimum weight and normalisation."""
