"""Dose and LET optimisation of scanned proton plans. Research software, not a medical device."""
