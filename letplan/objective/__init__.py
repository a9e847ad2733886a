"""Quantities and terms, and the objective that they add up to."""
