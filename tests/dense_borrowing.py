"""smooth_iv under generic confounding, from the rows and one member of the mixture at a time.

It follows docs/smooth.md. The unknowns (g, h) are stacked, and each member is a full covariance
matrix for them, so it shares none of the package's algebra.
"""

from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.linalg import block_diag, null_space

from tests.dense import score_covariance
from tests.dense_smooth import AMPLITUDES, mixture

SIZES = 2.5 / 1.7 ** np.arange(10.0, -1, -1)
POINTS = (np.outer(np.arange(64), [1, 11, 15, 27, 35]) % 64 + 0.5) / 64


def shrunk_whitener(robust, plain, df):
    level = np.trace(np.linalg.solve(plain, robust)) / len(plain)
    trust = df / (df + 30 * len(plain))
    values, vectors = np.linalg.eigh(trust * robust + (1 - trust) * level * plain)
    return (vectors / np.sqrt(values)).T


def overdispersion(hat, target, noise):
    """From the J statistic of the instruments' own posterior."""
    rest = np.eye(len(hat)) - hat
    expected = rest + rest @ (noise - np.eye(len(hat))) @ rest.T
    df = np.trace(expected) ** 2 / np.trace(expected @ expected)
    statistic = np.sum((rest @ target) ** 2) * df / np.trace(expected)
    return 1 + max(statistic - df - np.sqrt(2 * df), 0) / df


def regression_residual(own, q):
    """That of a rough process of amplitude 0.4, fitted as if each cluster were one row."""
    coefficients, operator = q.T * own.p @ own.partialled_y, q.T * own.p @ own.rows
    total = own.p @ own.partialled_y**2
    df = own.n - own.given.shape[1] + 1 - q.shape[1]
    noise = np.sqrt(min((total - coefficients @ coefficients) * own.n / df, total) / own.clusters)
    member = 1, own.candidates[0][0], 0.16 * own.candidates[6][1]
    smoothed = mixture(operator / noise, coefficients / noise, [member])[0] @ coefficients / noise
    return own.partialled_y - own.partialled_rows @ smoothed


def scale_members(line, kernel, model):
    """The members on one scale of x, as `mixture` takes them, and for each shape the regression's
    log evidence and the mean square of the amplitude that it sees."""
    regression, size = model.regression, len(line)
    net = null_space((regression @ line).T).T
    values, vectors = np.linalg.eigh(net @ regression @ kernel @ regression.T @ net.T)
    variances, seen = values[::-1], vectors[:, ::-1].T @ net
    bends = kernel @ regression.T @ seen.T / variances
    z, f = seen @ model.target[: len(regression)], seen @ regression @ model.selection

    def spectrum(level):
        power = [-1, 0, 1.5, 4.5][np.searchsorted(np.array([4, 7, 9]) / 11, level)]
        tilted = variances / np.arange(2, len(z) + 2) ** float(power)
        return tilted * variances.sum() / tilted.sum()

    free = block_diag(line, line / np.linalg.norm(regression @ line))
    unit = model.deviation / np.linalg.norm(model.coordinates @ line)
    design = model.operator @ block_diag(line, line) * unit
    noise = np.linalg.inv(design.T @ design)
    slopes = noise @ design.T @ model.target
    outside = np.sum((net @ model.target[: len(regression)]) ** 2) - z @ z
    volume = np.linalg.slogdet((model.operator @ free).T @ model.operator @ free)[1]

    members, evidence, squares, attenuation = [], [], [], []
    for hiding, ratio, first, second, level in POINTS:
        a, ratio = min(hiding / 0.65, 1) ** 1.25, 50 ** (2 * ratio - 1)
        shown = a + (1 - a) * model.explained(bends)
        curve, other = (
            min(ratio, 1) ** 2 * spectrum(first),
            min(1 / ratio, 1) ** 2 * spectrum(second),
        )

        def density(size, total=shown**2 * curve + other):
            covariance = np.diag(1 + size**2 * total) + np.outer(f, f)
            return -(z @ np.linalg.solve(covariance, z) + np.linalg.slogdet(covariance)[1]) / 2

        relative = np.log(min(ratio, 1) * SIZES / 0.4)
        logs = list(map(density, SIZES)) + np.minimum(0.5 * relative, -0.75 * relative)
        marginal = np.logaddexp.reduce(logs)
        chances = np.exp(logs - marginal)
        edges = np.log(SIZES[0]) + np.log(1.7) * (np.arange(12) - 0.5)
        drawn = np.exp(np.interp(level, np.r_[0, np.cumsum(chances)], edges))
        evidence.append(marginal - (outside + volume) / 2)
        squares.append(np.sum(shown**2 * curve + other) / variances.sum() * (chances @ SIZES**2))

        of_curve = np.vstack([bends, bends * (shown - 1)]) * drawn * np.sqrt(curve)
        of_other = np.column_stack([bends * drawn * np.sqrt(other), bends @ f])
        root = np.hstack([of_curve, np.pad(of_other, ((size, 0), (0, 0)))])
        members.append([marginal - density(drawn), free, root @ root.T])

        mix = np.r_[(1 - a) * (1 - model.explained(line)), 1]
        usual, slight = stats.norm.pdf(
            mix @ slopes, 0, np.hypot([0.6, 0.07], (mix @ noise @ mix) ** 0.5)
        )
        attenuation.append(0.3 * usual + 0.7 * slight if a < 1 else usual)
    shares = np.log(np.divide(attenuation, np.sum(attenuation)))
    members = [(log + share, *rest) for (log, *rest), share in zip(members, shares, strict=True)]
    return members, evidence + shares, squares


def kink_errors(nodes, b, std_errors):
    usual = np.median(np.diff(nodes))
    for j in range(1, len(b) - 1):
        curvature = 2 * np.polyfit(nodes[j - 1 : j + 2] - nodes[j], b[j - 1 : j + 2], 2)[0]
        spacing = min((nodes[j + 1] - nodes[j - 1]) / 2, usual)
        yield min(0.7 * abs(curvature) * spacing**2, std_errors[j]) * np.eye(len(b))[j]
    for end, beside in ((0, 1), (-1, -2)):
        slope = (b[end] - b[beside]) / (nodes[end] - nodes[beside])
        excess = abs(slope - (b[-1] - b[0]) / np.ptp(nodes))
        excess = min(excess, 2 * std_errors[end] / (usual / 2))
        yield excess * np.clip(usual / 2 - abs(nodes - nodes[end]), 0, None)


def borrow(own, y):
    """`own` holds the pieces of the instruments' own fit, from `dense_smooth.smooth`."""
    p, z, u, size = own.p, own.z, own.u, own.rows.shape[1]
    left, values, _ = np.linalg.svd(own.partialled_rows * np.sqrt(p)[:, None], full_matrices=False)
    q = left[:, values > 1e-6 * values[0]] / np.sqrt(p)[:, None]
    epsilon, cross, count = regression_residual(own, q), z.T * p @ q, z.shape[1]
    of_instruments, of_regression = own.scores(z, u), own.scores(q, epsilon)

    def covariance(scores):
        return own.factor * score_covariance(scores, own.cluster, own.lags)

    operator, target = own.whitener @ z.T * p @ own.rows, own.whitener @ z.T * p @ y
    noise = own.whitener @ covariance(of_instruments) @ own.whitener.T
    inflation = overdispersion(operator @ own.influence, target, noise)
    excess = (inflation - 1) * covariance(of_instruments)

    ratio = max(p @ u**2 / (p @ epsilon**2), 1.02)
    contrast = covariance(of_regression @ cross.T - of_instruments) + excess
    first = shrunk_whitener(covariance(of_regression), np.eye(q.shape[1]), own.df)
    second = shrunk_whitener(contrast, ratio * np.eye(count) - cross @ cross.T, own.df)
    # From the moments of [z, q] to the regression and the contrast.
    whitener = np.block([[np.zeros((len(first), count)), first], [-second, second @ cross]])
    moments, coordinates = np.hstack([z, q]).T * p @ y, q.T * p @ own.rows
    of_h = whitener[:, count:] @ coordinates
    score = coordinates @ stats.norm.ppf(np.cumsum(own.mass) - own.mass / 2)
    score -= cross.T @ cross @ score
    deviation = np.sqrt(p @ own.partialled_y**2)
    model = SimpleNamespace(
        regression=first @ coordinates,
        operator=np.hstack([np.pad(first @ coordinates, ((0, count), (0, 0))), of_h]),
        target=whitener @ moments,
        coordinates=coordinates,
        deviation=deviation,
        selection=np.linalg.lstsq(coordinates, score)[0] * deviation / np.linalg.norm(score),
        explained=lambda b: (
            np.sum((cross @ coordinates @ b) ** 2, 0) / np.sum((coordinates @ b) ** 2, 0)
        ),
    )
    scales = [scale_members(*own.candidates[k], model) for k in (1, 6)]
    members, evidence, squares = ([*first, *second] for first, second in zip(*scales, strict=True))
    chances = np.exp(np.array([member[0] for member in members]) - max(m[0] for m in members))
    members = [(chance, *member[1:]) for chance, member in zip(chances, members, strict=True)]
    joint, joint_covariance = mixture(model.operator, model.target, members)
    joint, joint_covariance = joint[:size], joint_covariance[:size, :size]

    ceiling = np.sqrt(np.average(squares, weights=np.exp(evidence - np.max(evidence))))
    caps = np.tile(1 + (AMPLITUDES / ceiling) ** 8, 15)
    members = [
        (chance / cap, *rest) for (chance, *rest), cap in zip(own.members, caps, strict=True)
    ]
    scale = inflation**-0.5
    capped, capped_covariance = mixture(scale * operator, scale * target, members)

    maps = joint @ whitener, np.pad(scale * capped @ own.whitener, ((0, 0), (0, q.shape[1])))
    b, difference = (0.7 * maps[0] + 0.3 * maps[1]) @ moments, (maps[0] - maps[1]) @ moments
    shift = own.many_instrument_bias(b, 0.7 * joint_covariance + 0.3 * capped_covariance)
    bias = 0.7 * 1.25 * (joint_covariance - joint @ joint.T)
    bias += 0.3 * (capped_covariance - capped @ capped.T)
    bias += np.outer(shift, shift) + 0.65**2 * np.outer(difference, difference)

    def estimate(on_curve, on_rows):
        variance = on_curve @ bias @ on_curve.T
        for share, influence in zip((0.7, 0.3), maps, strict=True):
            weights = on_curve @ influence
            scores = np.hstack([of_instruments, of_regression]) @ weights.T + (on_rows * u).T
            variance += share * (
                covariance(scores) + weights[:, :count] @ excess @ weights[:, :count].T
            )
        return on_curve @ b + on_rows @ y, np.sqrt(np.diag(variance))

    std_errors = estimate(np.eye(size) - own.mass, p[None])[1]
    bias += sum(np.outer(error, error) for error in kink_errors(own.nodes, b, std_errors))
    return own.report(estimate)
