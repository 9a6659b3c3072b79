"""The `frpm` command.

`app` lists the commands, which are in `solve`, `sweep`, `monte_carlo`, `correct` (with `follow`),
`check`, `saved` (`show`, `plot`, `export` and `report`) and `list_and_new`. They share these:

- Input: `flags` reads the flags' values, and `sources` finds the problem and the guess.
- Many cases: `cases` reads their plan, and shows their progress.
- Output: `summaries` prints a result, as a `page` or as JSON, and `outputs` writes files.
- The process: `errors` words exceptions and warnings, `streams` keeps stdout for the result, and
  `interrupts` handles Ctrl-C.

A command imports only its own module, but `frpm --help` imports them all. So whatever is slow to
import, such as the solvers, Matplotlib and Rich, is imported inside the function that needs it.
"""

import gc
import sys

from frpm.cli import interrupts, streams

# Imports make some 300,000 objects that are never garbage. Python would search them 400 times.
OBJECTS_PER_COLLECTION = 200_000


def main() -> None:
    """Run the command as a process of its own: it takes over the signals and the streams."""
    interrupts.exit_on_signals()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    with streams.reserved_stdout():
        from frpm.cli.app import run  # slow, so it comes once Ctrl-C is handled

        status = run(sys.argv[1:])
    gc.freeze()  # or Python would search every module for garbage as it exits
    sys.exit(status)
