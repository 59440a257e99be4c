# An approximate Cholesky factorisation of a graph's Laplacian (Kyng and Sachdeva 2016; Gao, Kyng
# and Spielman 2023).
#
# Eliminating a node would join all its neighbours to one another. A random tree with the same
# expected weights stands in for that clique, so the graph never gains an edge.

from libc.stdlib cimport qsort

cdef struct Neighbour:
    double weight
    Py_ssize_t node


cdef int by_weight(const void* first, const void* second) noexcept nogil:
    cdef const Neighbour* a = <const Neighbour*>first
    cdef const Neighbour* b = <const Neighbour*>second
    if a.weight != b.weight:
        return -1 if a.weight < b.weight else 1
    return -1 if a.node < b.node else 1


cdef class Elimination:
    """The graph left to eliminate. An edge is listed under its lower node, which goes first."""

    cdef Py_ssize_t[::1] heads, following, places
    cdef int[::1] ends
    cdef double[::1] weights, beyond
    cdef object space
    cdef Neighbour* neighbours
    cdef Py_ssize_t spare  # the list of the edges that are free for use
    cdef unsigned long long state

    def __cinit__(self, const int[::1] first, const int[::1] second, weights, Py_ssize_t nodes):
        cdef Py_ssize_t edges = first.shape[0], e
        self.weights = np.array(weights, dtype=float)
        if second.shape[0] != edges or self.weights.shape[0] != edges:
            raise ValueError("columns differ in length")
        if edges:
            check_codes(&first[0], edges, nodes)
            check_codes(&second[0], edges, nodes)
        self.heads, self.places = np.full((2, nodes), -1, dtype=np.intp)
        self.following, self.ends = np.empty(edges, dtype=np.intp), np.empty(edges, dtype=np.intc)
        self.space, self.beyond = aligned_zeros(2 * nodes + 2), np.empty(nodes + 1)
        self.neighbours = <Neighbour*>first_of(self.space)
        self.spare, self.state = -1, 1
        with nogil:
            for e in range(edges):
                if first[e] != second[e] and self.weights[e] > 0:
                    self.link(e, first[e], second[e])

    cdef inline void link(self, Py_ssize_t edge, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        self.ends[edge] = <int>max(a, b)
        self.following[edge] = self.heads[min(a, b)]
        self.heads[min(a, b)] = edge

    cdef inline double uniform(self) noexcept nogil:
        self.state = self.state * 6364136223846793005ULL + 1442695040888963407ULL
        return (self.state >> 11) / 9007199254740992.0

    cdef Py_ssize_t gather(self, Py_ssize_t node) noexcept nogil:
        """Free the node's edges, and list its neighbours from the lightest on."""
        cdef Py_ssize_t edge = self.heads[node], count = 0, other, following, k
        while edge >= 0:
            other, following = self.ends[edge], self.following[edge]
            if self.places[other] < 0:
                self.places[other] = count
                self.neighbours[count].node, self.neighbours[count].weight = other, 0
                count += 1
            self.neighbours[self.places[other]].weight += self.weights[edge]
            self.following[edge], self.spare = self.spare, edge
            edge = following
        qsort(self.neighbours, count, sizeof(Neighbour), by_weight)
        self.beyond[count] = 0  # beyond[k] is the weight of the neighbours from the k-th on
        for k in range(count - 1, -1, -1):
            self.places[self.neighbours[k].node] = -1
            self.beyond[k] = self.beyond[k + 1] + self.neighbours[k].weight
        return count

    cdef void join(self, Py_ssize_t count) noexcept nogil:
        """Connect each neighbour to a heavier one, which is drawn in proportion to its weight."""
        cdef Py_ssize_t k, low, high, middle, edge
        cdef double target
        for k in range(count - 1):
            target, low, high = self.uniform() * self.beyond[k + 1], k + 1, count
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if self.beyond[middle] > target else (low, middle)
            edge = self.spare
            self.spare = self.following[edge]
            self.weights[edge] = self.neighbours[k].weight * (self.beyond[k + 1] / self.beyond[0])
            self.link(edge, self.neighbours[k].node, self.neighbours[low].node)


cdef class Laplacian:
    """L D L′ for the nodes that are left when the first `skipped` have been eliminated."""

    cdef Py_ssize_t[::1] starts
    cdef int[::1] others
    cdef double[::1] shares, inverse_pivots

    def __cinit__(self, first, second, weights, Py_ssize_t nodes, Py_ssize_t skipped):
        """Factorise the graph whose edges join `first` and `second`, eliminating nodes in order."""
        if first is None or second is None or not 0 <= skipped < nodes:
            raise ValueError("no nodes are left")
        cdef Elimination graph = Elimination(first, second, weights, nodes)
        cdef Py_ssize_t node, count, k, filled = 0
        self.starts = np.zeros(nodes - skipped + 1, dtype=np.intp)
        self.inverse_pivots = np.zeros(nodes - skipped)
        self.others, self.shares = np.empty(nodes, dtype=np.intc), np.empty(nodes)
        with nogil:
            for node in range(nodes):
                count = graph.gather(node)
                graph.join(count)
                if node < skipped:
                    continue
                if filled + count > self.shares.shape[0]:
                    with gil:
                        self.others = np.resize(self.others, 2 * self.others.shape[0])
                        self.shares = np.resize(self.shares, 2 * self.shares.shape[0])
                for k in range(count):
                    self.others[filled] = <int>(graph.neighbours[k].node - skipped)
                    self.shares[filled] = graph.neighbours[k].weight / graph.beyond[0]
                    filled += 1
                self.starts[node - skipped + 1] = filled
                self.inverse_pivots[node - skipped] = 1 / graph.beyond[0] if graph.beyond[0] else 0

    def solve(self, double[:, ::1] values not None):
        """Solve in place for eight columns. The last node of each component is held at zero."""
        cdef Py_ssize_t nodes = self.inverse_pivots.shape[0], node, k
        if values.shape[0] != nodes or values.shape[1] != 8:
            raise ValueError("eight values are needed for each node")
        cdef double* other
        cdef v4 low, high
        with nogil:
            for node in range(nodes):
                low, high = v_load(&values[node, 0]), v_load(&values[node, 4])
                for k in range(self.starts[node], self.starts[node + 1]):
                    other = &values[self.others[k], 0]
                    v_accumulate(other, v_all(self.shares[k]), low)
                    v_accumulate(other + 4, v_all(self.shares[k]), high)
            for node in range(nodes - 1, -1, -1):
                low = v_mul(v_load(&values[node, 0]), v_all(self.inverse_pivots[node]))
                high = v_mul(v_load(&values[node, 4]), v_all(self.inverse_pivots[node]))
                for k in range(self.starts[node], self.starts[node + 1]):
                    other = &values[self.others[k], 0]
                    low = v_fma(v_all(self.shares[k]), v_load(other), low)
                    high = v_fma(v_all(self.shares[k]), v_load(other + 4), high)
                v_store(&values[node, 0], low)
                v_store(&values[node, 4], high)
