"""The recommended method: it minimises F of the plan that is delivered. `solve` is the way in."""
