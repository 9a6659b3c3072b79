"""Which cases to do next, and from which neighbours to warm-start them.

Flights need no neighbour, so a `CaseQueue` hands them out in their order. A sweep has a `Schedule`.

Its cases are ordered along the leaves of a k-d tree of their positions, so that each lies near some
before it. The one nearest the nominal values is solved cold; if it fails, so are others from all
over the plan, until one converges. The rest are taken in lanes: runs of that order which lead away
from a solved case. A lane has one worker at a time, and a worker that finds no free lane takes the
far half of the longest. At the end, a failed case is retried if a much nearer one has been solved,
and a case on a poorer branch than its neighbour is solved again from that (`branches.py`).
"""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from frpm.sweeps.branches import cliffs, gains

UNVERIFIED_DISTANCE_FACTOR = 3.0  # a neighbour that is not verified counts as so many times as far
NEIGHBOURS_SEARCHED = 24  # the nearest cases, among which a solved one is sought first
RETRY_DISTANCE_RATIO = 0.75  # a retry must start this many times as far away as the last, or less
# If this many cases from all over the plan raise the same error, so would the rest.
SPREAD_CASES = 12
MAX_CRASHES = 3  # a case is given up once so many workers have died while solving it alone
# With more varied numbers than this, an exact search for neighbours is slow, and hardly nearer.
MAX_EXACT_SEARCH_DIMENSIONS = 6
APPROXIMATE_SEARCH_EPS = 2.0  # then a neighbour may be 1 + eps times as far as the true one
MAX_NOMINAL_POSITION = 10  # nominal values far outside the plan are clipped to this
_TINY = 1e-300  # added to a distance, since zero times an infinite factor would be NaN


@dataclass(eq=False)
class Lane:
    """A run of cases, each of which lies near the one before it."""

    cases: np.ndarray  # those not yet handed out, in order
    is_busy: bool = False


@dataclass(frozen=True)
class Ticket:
    """The cases that one worker is solving, and the lane that they came from."""

    cases: list[int]
    lane: Lane | None = None
    rival: int | None = None  # for a solved case, the better neighbour to solve it again from


def coarse_to_fine(count: int) -> Iterator[int]:
    """Every number below `count`: first the ends, then the middle, the quarters, and so on."""
    yield from dict.fromkeys((0, count - 1))
    intervals = deque([(0, count - 1)])
    while intervals:
        low, high = intervals.popleft()
        if high - low > 1:
            yield (middle := (low + high) // 2)
            intervals += [(low, middle), (middle, high)]


class CaseQueue:
    """The state of every case: waiting, with a worker, solved or failed.

    Attributes:
        done: The number of cases that have a result.
        solved: The number of those that converged.
    """

    def __init__(self, count: int) -> None:
        self.solved = self.done = 0
        self._is_taken, self._is_done = np.zeros((2, count), dtype=bool)
        self._open_tickets = 0
        self._retries: deque[int] = deque()  # these go out one to a ticket
        self._crashes: Counter[int] = Counter()
        # The first come from all over the plan, so that an error which they share is the problem's.
        self._waiting = chain(islice(coarse_to_fine(count), SPREAD_CASES), range(count))

    def record(
        self, case: int, converged: bool, verified: bool, started_from: int | None, may_retry: bool
    ) -> None:
        """Note a case's result. With `may_retry`, one that failed may be handed out again."""
        self.done += not self._is_done[case]
        self.solved += converged
        self._is_taken[case] = self._is_done[case] = True

    def is_finished(self) -> bool:
        """Whether nothing is left to do."""
        return not (self._retries or self._open_tickets or self.done < len(self._is_done))

    def take(self, max_cases: int) -> Ticket | None:
        """The next cases for a worker. None if there are none until a ticket comes back."""
        if self.is_finished():
            return None
        ticket = Ticket([self._retries.popleft()]) if self._retries else self._next(max_cases)
        if ticket is not None:
            self._is_taken[ticket.cases] = True
            self._open_tickets += 1
        return ticket

    def _next(self, max_cases: int) -> Ticket | None:
        waiting = (case for case in self._waiting if not self._is_taken[case])
        cases = list(dict.fromkeys(islice(waiting, max_cases)))
        return Ticket(cases) if cases else None

    def give_back(self, ticket: Ticket) -> None:
        """Close a ticket, which frees its lane. Its results go to `record`."""
        self._open_tickets -= 1
        if ticket.lane is not None:
            ticket.lane.is_busy = False

    def lose(self, ticket: Ticket) -> int | None:
        """Close the ticket of a worker that died, and queue its cases to go out one by one.

        Returns the case to blame, once it has crashed `MAX_CRASHES` workers by itself.
        """
        self.give_back(ticket)
        if ticket.rival is not None:  # the case has its result already
            return None
        if len(ticket.cases) == 1:
            case = ticket.cases[0]
            self._crashes[case] += 1
            if self._crashes[case] >= MAX_CRASHES:
                return case
        self._retries += ticket.cases
        return None


class Schedule(CaseQueue):
    """A queue in which each case follows a neighbour that is solved.

    Attributes:
        positions: The cases' scaled points, shape (cases, targets).
    """

    def __init__(self, positions: np.ndarray, nominal_position: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self.positions, (count, dimensions) = positions, positions.shape
        super().__init__(count)
        self._tree = KDTree(positions, leafsize=2)
        self._order = np.asarray(self._tree.indices)
        self._eps = 0.0 if dimensions <= MAX_EXACT_SEARCH_DIMENSIONS else APPROXIMATE_SEARCH_EPS
        nominal = np.clip(nominal_position, -MAX_NOMINAL_POSITION, MAX_NOMINAL_POSITION)
        self._first = int(self._tree.query(nominal)[1])
        self._cold_starts = (int(self._order[k]) for k in coarse_to_fine(count))
        self._lanes: list[Lane] | None = None  # opened once a case has converged

        self._distance_factor = np.full(count, np.inf)  # infinite for a case that is not solved
        self._start_distance: dict[int, float] = {}  # of each failed case from its last neighbour
        self._has_new_solutions = False  # since the failed cases were last reviewed
        self._costs = np.full(count, np.nan)  # of the verified cases of this run
        self._has_new_cost = np.zeros(count, dtype=bool)  # since the last search for cliffs
        self._started_from = np.full(count, -1)
        self._rivals: dict[int, int] = {}  # by the case that waits to be solved again

    def record(
        self, case: int, converged: bool, verified: bool, started_from: int | None, may_retry: bool
    ) -> None:
        super().record(case, converged, verified, started_from, may_retry)
        previous = self._start_distance.pop(case, np.inf)
        if converged:
            self._distance_factor[case] = 1.0 if verified else UNVERIFIED_DISTANCE_FACTOR
            self._started_from[case] = -1 if started_from is None else started_from
            self._has_new_solutions = True
        elif may_retry:
            start = np.inf if started_from is None else self.positions[started_from]
            distance = float(np.linalg.norm(self.positions[case] - start))
            # It shrinks with every failure, so the retries come to an end.
            self._start_distance[case] = min(distance, RETRY_DISTANCE_RATIO * previous)

    def record_cost(self, case: int, cost: float) -> bool:
        """Note a verified objective, in the sign that is minimized, unless the case has as good."""
        if not (np.isnan(self._costs[case]) or gains(cost, self._costs[case])):
            return False
        self._costs[case], self._has_new_cost[case] = cost, True
        return True

    def revisit_the_one_before(self, case: int) -> None:
        """This case has found a better branch, which may suit the one that it started from too."""
        if (before := int(self._started_from[case])) >= 0 and np.isfinite(self._costs[before]):
            self._rivals[before] = case

    def is_verified(self, case: int) -> bool:
        return bool(self._distance_factor[case] == 1)

    def is_finished(self) -> bool:
        """Whether nothing is left to do. Once all cases are done, this queues the retries."""
        if self._rivals or not super().is_finished():
            return False
        self._retries += self._worth_retrying()
        if not self._retries and self._has_new_cost.any():
            self._rivals = cliffs(self.positions, self._costs, self._has_new_cost, self._eps)
            self._has_new_cost[:] = False
        return not (self._retries or self._rivals)

    def _next(self, max_cases: int) -> Ticket | None:
        if self._rivals:
            case, rival = self._rivals.popitem()
            return Ticket([case], rival=rival)
        return self._next_in_a_lane(max_cases) if self.solved else self._next_cold_start()

    def neighbours(self, cases: Sequence[int]) -> list[int]:
        """The solved cases that a batch needs for its warm starts.

        That is the nearest to each case, unless an earlier case of the batch is nearer.
        """
        if not self.solved:
            return []
        factor, count = self._distance_factor, min(NEIGHBOURS_SEARCHED, len(self.positions))
        distances, nearby = self._tree.query(self.positions[cases], range(1, count + 1), self._eps)
        best_ranks = ((distances + _TINY) * factor[nearby]).argmin(axis=1)
        needed, earlier = [], set[int]()
        for case, candidates, rank in zip(cases, nearby.tolist(), best_ranks.tolist()):
            if factor[candidates[rank]] < np.inf:
                if earlier.isdisjoint(candidates[:rank]):
                    needed.append(candidates[rank])
            elif earlier.isdisjoint(candidates):  # nothing nearby will be solved, so search all
                offsets = self.positions - self.positions[case]
                squared_distances = np.einsum("ij,ij->i", offsets, offsets) + _TINY
                needed.append(int((squared_distances * factor**2).argmin()))
            earlier.add(case)
        return list(dict.fromkeys(needed))

    def _next_cold_start(self) -> Ticket | None:
        """The first case, which all workers wait for; if that failed, another from afar."""
        if not self._is_done[self._first]:
            return None if self._is_taken[self._first] else Ticket([self._first])
        waiting = (case for case in self._cold_starts if not self._is_taken[case])
        return next((Ticket([case]) for case in waiting), None)

    def _next_in_a_lane(self, max_cases: int) -> Ticket | None:
        if self._lanes is None:
            self._lanes = self._open_lanes()
        free_lanes = (lane for lane in self._lanes if not lane.is_busy)
        if (lane := next(free_lanes, None) or self._split_longest_lane()) is None:
            return None
        cases, lane.cases = lane.cases[:max_cases].tolist(), lane.cases[max_cases:]
        lane.is_busy = True
        if not len(lane.cases):
            self._lanes.remove(lane)
        return Ticket(cases, lane)

    def _open_lanes(self) -> list[Lane]:
        """A lane for each run of waiting cases between solved ones, leading away from one."""
        is_solved = np.isfinite(self._distance_factor[self._order])
        waiting = np.flatnonzero(~self._is_taken[self._order])
        solved_before = np.cumsum(is_solved)[waiting]
        runs = np.split(self._order[waiting], np.flatnonzero(np.diff(solved_before)) + 1)
        if len(waiting) and solved_before[0] == 0:  # this run's solved case is at its far end
            runs[0] = runs[0][::-1]
        return [Lane(cases) for cases in runs if len(cases)]

    def _split_longest_lane(self) -> Lane | None:
        """The far half of the longest lane, as a lane of its own."""
        if not self._lanes:
            return None
        longest = max(self._lanes, key=lambda lane: len(lane.cases))
        half = len(longest.cases) // 2
        if not half:
            return longest
        longest.cases, far_half = longest.cases[:half], Lane(longest.cases[half:])
        self._lanes.append(far_half)
        return far_half

    def _worth_retrying(self) -> list[int]:
        """The failed cases that have gained a much nearer solved neighbour, the nearest first."""
        from scipy.spatial import KDTree

        if not self._has_new_solutions or not self._start_distance:
            return []
        self._has_new_solutions = False
        failed = np.array(list(self._start_distance))
        last_distances = np.array(list(self._start_distance.values()))
        solved = np.flatnonzero(np.isfinite(self._distance_factor))
        tree = KDTree(self.positions[solved])
        distances, nearest = tree.query(self.positions[failed], eps=self._eps)
        weighted = distances * self._distance_factor[solved[nearest]]
        is_nearer = weighted < RETRY_DISTANCE_RATIO * last_distances
        return failed[is_nearer][np.argsort(distances[is_nearer])].tolist()
