"""An option that takes one value, given several times."""

from collections import Counter
from collections.abc import Iterator, Sequence

import click


def repeat_notices(command: click.Command, args: Sequence[str]) -> Iterator[str]:
    # Resilient, since a fault in the line is for the command itself to report.
    parser = command.make_parser(click.Context(command, resilient_parsing=True))
    values, _, in_order = parser.parse_args(list(args))
    for option, count in Counter(in_order).items():
        if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            flag, times = max(option.opts, key=len), "twice" if count == 2 else f"{count} times"
            last = values[str(option.name)]
            yield f"{flag} takes one value, and is given {times}. The last counts: {last}."
