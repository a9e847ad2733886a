"""What things are: grid, case, spec, plan, errors. No input or output."""
