"""Where cases come from: the phantoms and pyRadPlan."""
