"""smooth_iv for one regressor and any confounding, from the rows and one member at a time.

It follows docs/smooth.md, and takes nothing from the package but the knots.
"""

from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.interpolate import BSpline

from tests.dense import score_covariance

AMPLITUDES = np.logspace(-3.5, 0.5, 33)
CHANCES = 0.025 + AMPLITUDES**2 / (AMPLITUDES**2 + 0.16)


def basis(family):
    knots = np.pad(family.knots, family.degree, "edge")
    return BSpline(knots, np.eye(len(knots) - family.degree - 1), family.degree)


def residualise(columns, values, weights):
    root = np.sqrt(weights)
    return values - columns @ np.linalg.lstsq(columns * root[:, None], (values.T * root).T)[0]


def mixture(operator, target, members):
    """Members are (chance, free directions, covariance), and the noise is standard normal.

    For each, generalised least squares gives the free part and the restricted likelihood.
    """
    maps, covariances, logs = [], [], []
    for chance, free, prior in members:
        marginal = operator @ prior @ operator.T + np.eye(len(target))
        precision, seen = np.linalg.inv(marginal), operator @ free
        information = seen.T @ precision @ seen
        to_free = np.linalg.solve(information, seen.T @ precision)
        gain = prior @ operator.T @ precision
        carried, residual = free - gain @ seen, target - seen @ to_free @ target
        maps.append(gain + carried @ to_free)
        missed = np.eye(len(prior)) - maps[-1] @ operator
        covariances.append(missed @ prior @ missed.T + maps[-1] @ maps[-1].T)
        volume = np.linalg.slogdet(marginal)[1] + np.linalg.slogdet(information)[1]
        logs.append(np.log(chance) - (residual @ precision @ residual + volume) / 2)
    weights = np.exp(logs - np.max(logs))
    influence = np.average(maps, axis=0, weights=weights)
    between = np.cov(np.array(maps) @ target, rowvar=False, aweights=weights, ddof=0)
    return influence, np.average(covariances, axis=0, weights=weights) + between


def candidates(nodes, mass):
    """Fifteen pairs of a line and a covariance, as values at the nodes."""

    def quantiles(t):
        return np.interp([0.025, 0.5, 0.975], np.cumsum(mass) - mass / 2, t)

    def excess(t):
        return np.maximum(np.abs(t) / 4, 1)

    def levelled(t):
        return np.where(np.abs(t) > 4, np.sign(t) * 4 * (1 + np.log(excess(t))), t)

    def standard(t):
        low, middle, high = quantiles(t)
        weights = mass / excess(4 * (t - middle) / (high - low)) ** 4
        t = t - np.average(t, weights=weights)
        return t / np.sqrt(np.average(t**2, weights=weights))

    def processes(scale):
        t, weights = levelled(scale), mass / excess(scale) ** 4
        gaps = np.abs(np.subtract.outer(t, t))

        def unit(kernel, degree=1):
            powers = np.vander(t, degree + 1)
            kernel = residualise(powers, residualise(powers, kernel, weights).T, weights)
            return kernel / np.average(np.diag(kernel), weights=weights)

        kernels = [
            unit(gaps**3),
            unit(gaps**2 * np.log(np.where(gaps > 0, gaps, 1))),
            0.7 * unit(np.outer(t, t) ** 2) + 0.3 * unit(-(gaps**5), 2),
            unit(np.exp(-(gaps**2) / 4.5)),
            unit(np.exp(-(gaps**2) / 72)),
        ]
        return [kernel * np.outer(scale / t, scale / t) for kernel in kernels]

    own = standard(nodes)
    low, middle, high = quantiles(own)
    pole = (low * high - middle**2) / (low + high - 2 * middle)
    relative = (own - pole) / (middle - pole)
    floor = min((low - pole) / (middle - pole), (high - pole) / (middle - pole)) / 2
    logarithm = np.log(np.maximum(relative, floor)) + np.minimum(relative / floor - 1, 0)
    even = standard(logarithm * np.sign(middle - pole))
    pairs = [(own, own), (even, even), (standard(levelled(even)), standard(np.arcsinh(even)))]
    return [(line, kernel) for line, scale in pairs for kernel in processes(scale)]


def by_degree(values, family):
    """The instrument itself, and then its spline's combinations from smooth to rough."""
    rows = basis(family)(values)
    places = np.linspace(-1, 1, rows.shape[1])
    polynomials = np.linalg.qr(np.polynomial.legendre.legvander(places, len(places) - 1))[0]
    return np.column_stack([values, rows @ polynomials[:, 2:]])


def chosen(functions, regressor, rank, given, weights, clusters, design_effect=1):
    """Whole degrees of `functions` (rows × degree × instrument), up to 1.5 μ / D of them."""
    n, degrees, count = functions.shape
    for degree in range(degrees, 1, -1):
        used, size = functions[:, :degree].reshape(n, -1), degree * count
        squares = [
            weights @ residualise(columns, np.column_stack([regressor, rank]), weights) ** 2
            for columns in (given, np.hstack([given, used]))
        ]
        wald = (n - given.shape[1] - size) * (squares[0] / squares[1] - 1).max()
        if size <= min(max(1.5 * np.sqrt(max(wald - size, 0)) / design_effect, 3), clusters / 3):
            return used
    return functions[:, 0]


def smooth(fit, y, x, instruments, controls, weights=None, cluster=None, lags=0, *, borrows=False):
    """`instruments` is empty for a regression.

    A fit that `borrows` treats dependent rows with more care, and uses this one's `pieces`.
    """
    n, spline = len(y), basis(fit.basis)
    p = np.ones(n) / n if weights is None else weights / weights.sum()
    given, rows = np.column_stack([np.ones(n), controls]), spline(x)
    partialled_y, partialled_rows, mass = (
        residualise(given, y, p),
        residualise(given, rows, p),
        p @ rows,
    )
    rank = rows @ np.arange(len(mass))
    clusters = n if cluster is None else len(set(cluster))

    if instruments:
        families = fit.instrument_basis
        families = families if isinstance(families, dict) else dict.fromkeys(instruments, families)
        functions = np.dstack([by_degree(w, families[name]) for name, w in instruments.items()])
        z = chosen(functions, x, rank, given, p, clusters)
    else:
        z = rows[:, 1:]
    z = np.linalg.qr(residualise(given, z, p) * np.sqrt(p)[:, None])[0] / np.sqrt(p)[:, None]
    operator, target = z.T * p @ rows, z.T * p @ y

    nodes = np.convolve(spline.t[1:-1], np.ones(3) / 3, "valid")
    inverse = np.linalg.inv(spline(nodes))
    unit = (
        p @ partialled_y**2 * (p @ (rank - p @ rank) ** 2) / (p @ residualise(given, rank, p) ** 2)
    )
    processes = [
        (inverse @ line[:, None], unit * inverse @ kernel @ inverse.T)
        for line, kernel in candidates(nodes, mass)
    ]
    members = [
        (chance, line, tau**2 * kernel)
        for line, kernel in processes
        for tau, chance in zip(AMPLITUDES, CHANCES, strict=True)
    ]

    u = partialled_y
    for _ in range(3):
        noise = np.sqrt(p @ u**2 / (clusters if borrows else n))
        pilot = mixture(operator / noise, target / noise, members[:33])[0] @ target / noise
        u = partialled_y - partialled_rows @ pilot

    def scores(functions, errors):
        products = functions * (p * errors)[:, None]
        is_centred = borrows and cluster is not None
        return products - is_centred * np.outer(p, products.sum(axis=0))

    effect = 1
    if instruments and (cluster is not None or lags):
        variances = np.diag(score_covariance(scores(z, u), cluster, lags))
        effect = max(variances.mean() / (p @ u**2) / (p @ p), 1)
        divisor = min(effect, 2.5 * effect**0.5) * (2 - 1 / effect if borrows else 1)
        fewer = chosen(functions, x, rank, given, p, clusters, divisor).shape[1]
        z = z[:, : max(fewer, 2 * len(instruments))]
    operator, target, count = z.T * p @ rows, z.T * p @ y, z.shape[1]
    effective_clusters = 1 / np.sum((p if cluster is None else np.bincount(cluster, p)) ** 2)
    effective_clusters *= 1.5 / (lags + 1) if lags else 1
    factor = (stats.t.ppf(0.975, effective_clusters - 1) / stats.norm.ppf(0.975)) ** 2
    factor *= effective_clusters / (effective_clusters - 2) * n / (n - controls.shape[1])
    shares = (p * u**2 / (p @ u**2))[:, None]
    effective_clusters = min(effective_clusters, 3 / score_covariance(shares, cluster, lags).item())
    if borrows:
        between, df = (1 - 1 / effect) ** 2, effective_clusters
        factor *= (stats.t.ppf(0.975, df / (1 + 2 * between)) / stats.t.ppf(0.975, df)) ** 2
        factor *= (df - 2) / (df - 2 - 2 * between)
    robust = factor * score_covariance(scores(z, u), cluster, lags)
    trust = effective_clusters / (effective_clusters + 30 * count)
    values, vectors = np.linalg.eigh(robust)
    whitener = (vectors / np.sqrt(trust * values + (1 - trust) * values.mean())).T
    influence, covariance = mixture(whitener @ operator, whitener @ target, members)
    from_rows = influence @ whitener @ z.T * p
    b = from_rows @ y

    def many_instrument_bias(b, covariance):
        residual = partialled_y - partialled_rows @ b
        gradient = count * residualise(z, partialled_rows, p).T * p @ residual / (p @ residual**2)
        return (2 - 1 / effect) * covariance @ gradient

    bias = covariance - influence @ influence.T
    if instruments:
        shift = many_instrument_bias(b, covariance)
        bias = bias + np.outer(shift, shift)
    else:
        bias = 2 * bias

    def estimate(on_curve, on_rows):
        """Of on_curve @ b + on_rows @ y: the value, and the standard error."""
        whole = on_curve @ from_rows + on_rows
        variance = factor * score_covariance((whole * u).T, cluster, lags)
        return whole @ y, np.sqrt(np.diag(variance + on_curve @ bias @ on_curve.T))

    slopes = np.linalg.solve(given.T * p @ given, given.T * p)[1:]

    def report(estimate, **others):
        return SimpleNamespace(
            curve=lambda points: estimate(spline(points) - mass, p[None]),
            slope=lambda points: estimate(spline(points, 1), 0 * p[None]),
            controls=lambda: estimate(-slopes @ rows, slopes),
            **others,
        )

    pieces = SimpleNamespace(
        nodes=nodes,
        n=n,
        p=p,
        given=given,
        rows=rows,
        mass=mass,
        z=z,
        u=u,
        whitener=whitener,
        partialled_y=partialled_y,
        partialled_rows=partialled_rows,
        factor=factor,
        cluster=cluster,
        clusters=clusters,
        lags=lags,
        df=effective_clusters,
        candidates=processes,
        members=members,
        influence=influence,
        many_instrument_bias=many_instrument_bias,
        scores=scores,
        report=report,
    )
    return report(estimate, functions=count + 1, pieces=pieces)
