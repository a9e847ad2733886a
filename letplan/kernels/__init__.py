"""Compiled products with an influence matrix. The only place with numba."""
