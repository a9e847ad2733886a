"""How a long run talks to whoever started it."""


class Monitor:
    """Hears of progress and may ask a run to stop. This one is silent and never asks."""

    def notice(self, text: str) -> None:
        """Something that the user should know: an assumption made, a term skipped."""

    def stage(self, text: str) -> None:
        """A new piece of work starts."""

    def iteration(self, done: int, total: int, objective: float) -> None:
        """An iteration ended with F at `objective`. `total` is an estimate and may change."""

    def should_stop(self) -> bool:
        """Asked at each iteration. On True the run delivers its best plan so far."""
        return False
