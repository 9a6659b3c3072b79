"""`frpm.load`, which opens any saved file. It stands in the highest package that it needs."""

import os

from frpm.api.family import Family
from frpm.api.feedback import Feedback
from frpm.api.solution import Solution
from frpm.errors import ProblemError
from frpm.files.storage import StoredFamily, read
from frpm.guidance.law import FeedbackData
from frpm.sweeps.database import Database
from frpm.textio.files import application_id


def load(path: str | os.PathLike[str]) -> Solution | Family | Feedback | Database:
    """Open a saved solution, family or feedback law, or a database. No model is needed.

    Args:
        path: A file that `save`, `sweep` or `--out` wrote. Its kind is told by its content,
            and not its name, so a type checker needs an `isinstance`, as in the example.

    Returns:
        A `Solution`, a `Family`, a `Feedback` or a `Database`. A saved `Correction` comes back as
        its trajectory, a `Solution` whose `correction` has the rest.

    Raises:
        ProblemError: If the file is damaged, is of a newer format, or was not written by frpm.

    Example:
        >>> import frpm
        >>> frpm.solve(frpm.problems.get("brachistochrone")).save("slide.h5")
        >>> solution = frpm.load("slide.h5")
        >>> assert isinstance(solution, frpm.Solution)
        >>> round(solution.final_time, 4)
        0.8243
    """
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"load needs a file's path, not {type(path).__name__}")
    if application_id(path) is not None:
        return Database(path)
    if isinstance(stored := read(path), FeedbackData):
        return Feedback(Solution.of(stored.nominal), stored.gains, stored.message)
    return Family.restored(*stored) if isinstance(stored, StoredFamily) else Solution.of(stored)
