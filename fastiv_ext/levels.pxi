# The cross-tabulation of several factors, their connected components and their singletons.


cdef int check_codes(const int* codes, Py_ssize_t size, Py_ssize_t count) except -1:
    cdef Py_ssize_t i
    cdef unsigned int highest = 0
    with nogil:
        for i in range(size):
            highest = max(highest, <unsigned int>codes[i])
    if count >= 1 << 31 or (size and highest >= count):
        raise ValueError("a code is out of range")
    return 0


def rows_after_peeling(const int[:, ::1] codes not None, Py_ssize_t levels):
    """Count the rows left in each level once singletons have been dropped iteratively.

    `codes` is factors × rows, and no two factors share a code. A level keeps the exclusive or of
    its rows' numbers, which names the last row that is left.
    """
    cdef Py_ssize_t factors = codes.shape[0], rows = codes.shape[1], f, r, level, waiting = 0
    result = np.zeros(levels, dtype=np.intp)
    if not codes.size:
        return result
    check_codes(&codes[0, 0], factors * rows, levels)
    cdef Py_ssize_t[::1] counts = result
    cdef Py_ssize_t[::1] last = np.zeros(levels, dtype=np.intp)
    cdef Py_ssize_t[::1] singletons = np.empty(levels, dtype=np.intp)
    with nogil:
        for f in range(factors):
            for r in range(rows):
                counts[codes[f, r]] += 1
                last[codes[f, r]] ^= r
        for level in range(levels):
            if counts[level] == 1:
                singletons[waiting] = level
                waiting += 1
        while waiting:
            waiting -= 1
            if counts[singletons[waiting]] != 1:
                continue
            r = last[singletons[waiting]]
            for f in range(factors):
                level = codes[f, r]
                counts[level] -= 1
                last[level] ^= r
                if counts[level] == 1:
                    singletons[waiting] = level
                    waiting += 1
    return result


cdef inline int root_of(int* parents, int node) noexcept nogil:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


def components(const int[::1] first not None, const int[::1] second not None, Py_ssize_t nodes):
    """Return, for each node of the graph with these edges, the lowest node in its component."""
    cdef Py_ssize_t edges = first.shape[0], e
    cdef int a, b
    if second.shape[0] != edges:
        raise ValueError("columns differ in length")
    result = np.arange(nodes, dtype=np.intc)
    if not edges:
        return result
    check_codes(&first[0], edges, nodes)
    check_codes(&second[0], edges, nodes)
    cdef int[::1] parents = result
    with nogil:
        for e in range(edges):
            a, b = root_of(&parents[0], first[e]), root_of(&parents[0], second[e])
            parents[max(a, b)] = min(a, b)
        for e in range(nodes):
            parents[e] = parents[parents[e]]
    return result


cdef class Table:
    """The cells of a cross-tabulation, in the order of the first factor's levels, its groups.

    Group g has the cells starts[g]:starts[g + 1]. A cell has a weight, and a level of each other
    factor. The methods take values for up to eight columns at a time, by level or by group.
    """

    cdef readonly object starts, levels, weights, group_weights
    cdef const Py_ssize_t* start
    cdef const int* level
    cdef const double* weight
    cdef const double* group_weight
    cdef Py_ssize_t groups, others, count

    def __cinit__(
        self, const int[:, ::1] codes not None, const double[::1] weights, Py_ssize_t groups,
        Py_ssize_t count,
    ):
        """Tabulate `codes` (factors × rows): the group, then codes below `count` that no two
        factors share."""
        cdef Py_ssize_t rows = codes.shape[1], others = codes.shape[0] - 1, r, g, f, place
        if others < 1 or not rows:
            raise ValueError("a table needs rows and two factors")
        check_codes(&codes[0, 0], rows, groups)
        check_codes(&codes[1, 0], rows * others, count)
        cdef const double* w = column_of(weights, rows)
        cdef Py_ssize_t[::1] ends = np.zeros(groups + 1, dtype=np.intp)
        cdef int[:, ::1] levels = np.empty((rows, others), dtype=np.intc)
        cdef double[::1] sums = np.ones(rows)
        with nogil:
            for r in range(rows):
                ends[codes[0, r] + 1] += 1
            place = 0
            for g in range(1, groups + 1):
                ends[g], place = place, place + ends[g]
            for r in range(rows):
                if r + 2 * AHEAD < rows:
                    prefetch(&ends[codes[0, r + 2 * AHEAD] + 1])
                    prefetch(&levels[ends[codes[0, r + AHEAD] + 1], 0])
                place = ends[codes[0, r] + 1]
                ends[codes[0, r] + 1] += 1
                for f in range(others):
                    levels[place, f] = codes[f + 1, r]
                if w:
                    sums[place] = w[r]
        self.groups, self.others, self.count = groups, others, count
        self.merge(ends, levels, sums)

    cdef int merge(self, Py_ssize_t[::1] starts, int[:, ::1] levels, double[::1] weights) except -1:
        """Merge each row into its group's latest cell with the same second factor, if all agree."""
        cdef Py_ssize_t g, r, f, cell, cells = 0, end = 0, first
        cdef Py_ssize_t[::1] latest = np.full(self.count, -1, dtype=np.intp)
        cdef double[::1] totals = np.zeros(self.groups)
        cdef bint same
        with nogil:
            for g in range(self.groups):
                first, end = end, starts[g + 1]
                for r in range(first, end):
                    totals[g] += weights[r]
                    cell = latest[levels[r, 0]]
                    same = cell >= starts[g]
                    for f in range(1, self.others):
                        same = same and levels[cell, f] == levels[r, f]
                    if same:
                        weights[cell] += weights[r]
                        continue
                    latest[levels[r, 0]], weights[cells] = cells, weights[r]
                    for f in range(self.others):
                        levels[cells, f] = levels[r, f]
                    cells += 1
                starts[g + 1] = cells
        self.starts, self.group_weights = np.asarray(starts), np.asarray(totals)
        self.levels, self.weights = np.asarray(levels)[:cells], np.asarray(weights)[:cells]
        for array in (self.starts, self.group_weights, self.levels, self.weights):
            array.flags.writeable = False
        self.start, self.level = &starts[0], &levels[0, 0]
        self.weight, self.group_weight = &weights[0], &totals[0]
        return 0

    cdef int check(self, const double[:, ::1] by_level) except -1:
        if by_level is None or by_level.shape[0] != self.count or by_level.shape[1] != 8:
            raise ValueError("eight values are needed for each level")
        return 0

    cdef int check_groups(self, const double[:, :] by_group) except -1:
        if by_group is None or by_group.shape[0] != self.groups or by_group.shape[1] > 8:
            raise ValueError("at most eight values are needed for each group")
        return 0

    cdef inline void sum_levels(
        self, const double* by_level, Py_ssize_t g, Py_ssize_t others, v4* low, v4* high
    ) noexcept nogil:
        """Compute the weighted mean over group g's cells of the sum of their levels' values."""
        cdef Py_ssize_t c, f
        cdef const double* own
        cdef v4 first = v_all(0), second = v_all(0), weight
        for c in range(self.start[g], self.start[g + 1]):
            weight = v_all(self.weight[c])
            for f in range(others):
                own = by_level + 8 * <Py_ssize_t>self.level[c * others + f]
                first = v_fma(weight, v_load(own), first)
                second = v_fma(weight, v_load(own + 4), second)
        weight = v_all(1 / self.group_weight[g] if self.group_weight[g] else 0)
        low[0], high[0] = v_mul(first, weight), v_mul(second, weight)

    cdef inline void add_within(
        self, const double* by_level, double* out, Py_ssize_t others
    ) noexcept nogil:
        cdef Py_ssize_t g, c, f
        cdef const int* level
        cdef v4 mean_low, mean_high, low, high, weight
        for g in range(self.groups):
            if self.start[g + 1] - self.start[g] < 2:
                continue
            self.sum_levels(by_level, g, others, &mean_low, &mean_high)
            mean_low, mean_high = v_mul(mean_low, v_all(-1)), v_mul(mean_high, v_all(-1))
            for c in range(self.start[g], self.start[g + 1]):
                level, weight = self.level + c * others, v_all(self.weight[c])
                low, high = mean_low, mean_high
                for f in range(others):
                    low = v_add(low, v_load(by_level + 8 * <Py_ssize_t>level[f]))
                    high = v_add(high, v_load(by_level + 8 * <Py_ssize_t>level[f] + 4))
                for f in range(others):
                    v_accumulate(out + 8 * <Py_ssize_t>level[f], weight, low)
                    v_accumulate(out + 8 * <Py_ssize_t>level[f] + 4, weight, high)

    def within(self, const double[:, ::1] by_level):
        """Give each cell the sum of its levels' values, less that sum's mean in its group, and
        return each level's weighted total of those."""
        self.check(by_level)
        flat = aligned_zeros(8 * self.count)
        cdef double* out = first_of(flat)
        with nogil:
            if self.others == 1:
                self.add_within(&by_level[0, 0], out, 1)
            else:
                self.add_within(&by_level[0, 0], out, self.others)
        return flat.reshape(-1, 8)

    def level_totals(self, const double[:, :] by_group):
        """Give each cell its group's values, and return each level's weighted total of those."""
        self.check_groups(by_group)
        flat = aligned_zeros(8 * self.count)
        cdef double* out = first_of(flat)
        cdef double* target
        cdef double own[8]
        cdef Py_ssize_t g, c, f, j
        cdef v4 low, high
        memset(own, 0, sizeof(own))
        with nogil:
            for g in range(self.groups):
                fetch_all(&by_group[min(g + NEAR, self.groups - 1), 0], 8)
                for j in range(by_group.shape[1]):
                    own[j] = by_group[g, j]
                low, high = v_load(own), v_load(own + 4)
                for c in range(self.start[g], self.start[g + 1]):
                    for f in range(self.others):
                        target = out + 8 * <Py_ssize_t>self.level[c * self.others + f]
                        v_accumulate(target, v_all(self.weight[c]), low)
                        v_accumulate(target + 4, v_all(self.weight[c]), high)
        return flat.reshape(-1, 8)

    def subtract_means(self, const double[:, ::1] by_level, double[:, :] by_group):
        """Subtract from each group's values its cells' mean of the sum of their levels' values."""
        self.check(by_level)
        self.check_groups(by_group)
        cdef double means[8]
        cdef Py_ssize_t g, j
        cdef v4 low, high
        with nogil:
            for g in range(self.groups):
                fetch_all(&by_group[min(g + NEAR, self.groups - 1), 0], 8)
                self.sum_levels(&by_level[0, 0], g, self.others, &low, &high)
                v_store(means, low)
                v_store(means + 4, high)
                for j in range(by_group.shape[1]):
                    by_group[g, j] -= means[j]

    def diagonal(self):
        """Return, for each level, Σ weight × (1 − weight / group's weight) over its cells."""
        result = np.zeros(self.count)
        cdef double[::1] out = result
        cdef Py_ssize_t g, c, f
        cdef double share
        with nogil:
            for g in range(self.groups):
                if self.start[g + 1] - self.start[g] < 2:
                    continue
                for c in range(self.start[g], self.start[g + 1]):
                    share = self.weight[c] * (1 - self.weight[c] / self.group_weight[g])
                    for f in range(self.others):
                        out[self.level[c * self.others + f]] += share
        return result

    def links(self, Py_ssize_t factor):
        """Return, for each level of one other factor, the lowest level connected to it."""
        if not 0 <= factor < self.others:
            raise ValueError("there is no such factor")
        result = np.arange(self.count, dtype=np.intc)
        cdef int[::1] parents = result
        cdef Py_ssize_t g, c
        cdef int a = 0, b
        with nogil:
            for g in range(self.groups):
                for c in range(self.start[g], self.start[g + 1]):
                    b = root_of(&parents[0], self.level[c * self.others + factor])
                    if c == self.start[g]:
                        a = b
                    elif a != b:
                        parents[max(a, b)] = min(a, b)
                        a = min(a, b)
            for c in range(self.count):
                parents[c] = parents[parents[c]]
        return result
