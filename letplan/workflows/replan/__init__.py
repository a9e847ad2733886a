"""From a clinic's export to a plan that is as robust, with less LET."""

from letplan.workflows.replan.run import replan

__all__ = ["replan"]
