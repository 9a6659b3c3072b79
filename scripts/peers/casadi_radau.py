"""Flipped Radau collocation in CasADi, by the method of shuttle_casadi's `--form split`.

One node's derivatives are mapped over the mesh and added to a constant matrix, which is far
quicker to set up than differentiating the whole NLP.
"""

import casadi as ca
import numpy as np
import scipy.linalg  # noqa: F401  (roots_jacobi would import it in the timed region)
from scipy.special import roots_jacobi


def radau(n):
    """The nodes on (0, 1], their weights, and the derivative there from values at 0 and them."""
    tau = np.r_[0, (roots_jacobi(n - 1, 1, 0)[0] + 1) / 2, 1]
    gap = tau[:, None] - tau + np.eye(n + 1)
    w = 1 / np.prod(4 * gap, axis=1)
    derivative = w / w[:, None] / gap
    derivative -= np.diag(derivative.sum(axis=1))
    return tau[1:], np.linalg.inv(derivative[1:, 1:])[-1], derivative[1:]


class Collocation:
    """Unknowns z and rows g = A z + the terms, each a small function mapped over places in z.

    With `staged`, each segment has its own copy of its first state and of a free end time, and
    unknowns and rows are in the order that Fatrop needs.
    """

    def __init__(self, problem, segments, nodes, *, staged, weighted, state_bounds):
        self.problem, self.staged = problem, staged
        self.variables, self.rows, self.linear, self.terms = [], [], [], []
        self.size = self.row_count = 0
        self.stages = []  # the counts of states, controls and other rows
        scale, nx = problem.state_scale, len(problem.initial)
        unbounded = np.full(nx, -np.inf), np.full(nx, np.inf)
        bounds = [b / scale for b in problem.state_bounds] if state_bounds else unbounded
        self.node_bounds = [np.r_[x, u] for x, u in zip(bounds, problem.control_bounds)]
        self.tau, weights, self.derivative = radau(nodes)
        self.weights = weights if weighted else np.ones(nodes)

        start = problem.initial / scale
        state = self.add_variables(start, start, start)
        for phase, following in zip(problem.phases, [*problem.phases[1:], None]):
            state = self.add_phase(phase, following, segments, state)
        self.final = state
        x = ca.SX.sym("x", nx)
        physical = ca.vertsplit(x * scale)
        self.cost = x, problem.cost(physical)
        arrival = ca.vertcat(*problem.arrival(physical, ca))
        rows = self.add_rows(np.zeros(arrival.numel()), 0)
        if rows.size:
            self.terms.append((x, arrival, state[None], rows[None], np.ones(rows.size)))
        self.stages.append((nx, 0, rows.size))

    def add_variables(self, guess, lower, upper):
        table = np.broadcast_arrays(guess, lower, upper)
        self.variables.append([column.ravel() for column in table])
        self.size += table[0].size
        return np.arange(self.size - table[0].size, self.size).reshape(table[0].shape)

    def add_rows(self, lower, upper):
        table = np.broadcast_arrays(lower, upper)
        self.rows.append([column.ravel() for column in table])
        self.row_count += table[0].size
        return np.arange(self.row_count - table[0].size, self.row_count).reshape(table[0].shape)

    def add_linear(self, rows, columns, values):
        self.linear.append([a.ravel() for a in np.broadcast_arrays(rows, columns, values)])

    def add_copy(self, source, guess, jump=0.0):
        copy = self.add_variables(guess, -np.inf, np.inf)
        rows = self.add_rows(jump + np.zeros(len(copy)), jump)
        self.add_linear(rows, copy, 1.0)
        self.add_linear(rows, source, -1.0)
        return copy

    def add_phase(self, phase, following, segments, state):
        """Return the state that the next phase starts from, or the final one."""
        problem, n, nx = self.problem, len(self.tau), len(state)
        scale = problem.state_scale
        end, guessed_end = np.empty(0, dtype=int), np.array([phase.end / problem.time_scale])
        if phase.end_bounds:
            end = self.add_variables(guessed_end, *np.divide(phase.end_bounds, problem.time_scale))
        row_bounds = [np.tile(np.r_[np.zeros(nx), b], (n, 1)) for b in problem.path_bounds]
        places, rows = [], []
        for k in range(segments):
            x, u = phase.guess((k + self.tau) / segments)
            guess = np.c_[x.T / scale, u.T]
            nodes = self.add_variables(guess, *self.node_bounds)
            places.append(np.c_[nodes, np.tile(end, (n, 1))])
            support, state = np.vstack([state, nodes[:, :nx]]), nodes[-1, :nx]
            last = k == segments - 1
            if last and following:
                entry = following.guess(np.zeros(1))[0][:, 0] / scale
                state = self.add_copy(state, entry, following.jump / scale)
            elif self.staged:
                state = self.add_copy(state, guess[-1, :nx])
                if end.size and not last:
                    end = self.add_copy(end, guessed_end)
            rows.append(self.add_rows(*row_bounds))
            block = self.weights[:, None] * self.derivative
            self.add_linear(rows[-1][:, None, :nx], support, block[:, :, None])
            carried = end.size if k else 0  # the first segment chooses the end time
            self.stages.append((nx + carried, nodes.size + end.size - carried, rows[-1].size))

        p = ca.SX.sym("p", places[0].shape[1])
        x, u = ca.vertsplit(p[:nx] * scale), ca.vertsplit(p[nx : nodes.shape[1]])
        duration = (p[-1] * problem.time_scale if end.size else phase.end) - phase.start
        rates = ca.vertcat(*phase.rates(x, u, ca)) / scale
        node = ca.cse(ca.vertcat(-duration / segments * rates, *problem.path(x, u, ca)))
        weights = np.ones((segments * n, node.numel()))
        weights[:, :nx] = np.tile(self.weights, segments)[:, None]
        self.terms.append((p, node, np.vstack(places), np.vstack(rows), weights.ravel()))
        return state

    def functions(self, upper_triangle):
        """z, f, g, the Jacobian, and the Lagrangian's multipliers and Hessian, as expressions."""
        z, lam = ca.MX.sym("z", self.size), ca.MX.sym("lam", self.row_count)
        sigma = ca.MX.sym("sigma")
        shape, square = (self.row_count, self.size), (self.size, self.size)
        rows, columns, values = map(np.concatenate, zip(*self.linear))
        values = ca.DM(values.tolist())
        constant = ca.DM.triplet(rows.tolist(), columns.tolist(), values, *shape)
        sums, jacobian, hessian = [], [(rows, columns, values)], []

        def add_curvature(p, term, at, places, multipliers):
            mu = ca.SX.sym("mu", term.numel())
            local = ca.triu(ca.hessian(ca.dot(mu, term), p)[0])
            (r, c), entries = _mapped(local, [p, mu], [at, multipliers])
            a, b = places[:, r].ravel(), places[:, c].ravel()
            hessian.append((np.minimum(a, b), np.maximum(a, b), entries))

        for p, term, places, rows, weights in self.terms:
            at = ca.reshape(z[places.ravel().tolist()], places.shape[::-1])
            scale = ca.DM(weights.tolist())
            values = ca.vec(ca.Function("term", [p], [term]).map(len(places))(at))
            sums.append((rows.ravel(), np.zeros(rows.size, dtype=int), scale * values))
            (r, c), entries = _mapped(ca.jacobian(term, p), [p], [at])
            factors = ca.DM(weights.reshape(rows.shape)[:, r].ravel().tolist())
            jacobian.append((rows[:, r].ravel(), places[:, c].ravel(), factors * entries))
            multipliers = scale * lam[rows.ravel().tolist()]
            add_curvature(p, term, at, places, ca.reshape(multipliers, rows.shape[::-1]))
        final = z[self.final.tolist()]
        add_curvature(*self.cost, final, self.final[None], sigma)
        f = ca.Function("cost", [self.cost[0]], [self.cost[1]])(final)
        g = ca.mtimes(constant, z) + _summed(sums, (self.row_count, 1))
        upper = _summed(hessian, square)
        curvature = upper if upper_triangle else ca.triu2symm(upper)
        return z, f, g, _summed(jacobian, shape), sigma, lam, curvature

    def numbers(self):
        x0, lbx, ubx = map(np.concatenate, zip(*self.variables))
        lbg, ubg = map(np.concatenate, zip(*self.rows))
        return {"x0": x0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}


def _mapped(local, inputs, values):
    """The pattern of one node's matrix, and its entries at every node."""
    if not local.nnz():
        return ([], []), ca.MX(0, 1)
    entries = ca.Function("entries", inputs, [ca.cse(ca.vertcat(*local.nonzeros()))])
    return local.sparsity().get_triplet(), ca.vec(entries.map(values[0].shape[1])(*values))


def _summed(parts, shape):
    rows, columns, values = zip(*parts)
    rows, columns = np.concatenate(rows).tolist(), np.concatenate(columns).tolist()
    pattern, slot = ca.Sparsity.triplet(*shape, rows, columns, True)
    add = ca.Sparsity(pattern.nnz(), len(slot), list(range(len(slot) + 1)), slot)
    return ca.MX(pattern, ca.mtimes(ca.DM.ones(add), ca.vertcat(*values)))
