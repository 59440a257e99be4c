"""A design for each model that the package fits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._checks import choice, finite, fraction, integer, positive
from .._types import Floats, Seed
from ._drawing import Simulation, normals, simulation, sine, uniform


def _copula(v: Floats) -> tuple[Floats, Floats, Floats]:
    """Return uniform x and w, and a standard normal error that is correlated with x alone."""
    return uniform(0.8 * v[0] + 0.6 * v[1]), uniform(v[0]), 0.5 * v[1] + 0.75**0.5 * v[2]


def benchmark(n: int, *, g: Callable[..., Any] = sine, rng: Seed = None) -> Simulation:
    """y = g(x) + u / 2, by default with g(x) = sin 4x.

    With independent standard normal v₀, v₁, v₂: w = Φ(v₀), x = Φ(0.8 v₀ + 0.6 v₁) and
    u = 0.5 v₁ + √0.75 v₂.

    Examples
    --------
    >>> fi.simulate.benchmark(100, rng=0).data.shape
    (100, 3)
    """
    x, w, u = _copula(normals(3, n, rng))
    return simulation("y ~ [x ~ w]", g, y=g(x) + 0.5 * u, x=x, w=w)


def location_scale(n: int, *, rng: Seed = None) -> Simulation:
    """y = sin 4x + (0.3 + 0.3x) u, with the benchmark's x, w and u. ``truth(x, quantile)``."""
    from scipy.special import ndtri

    def truth(x: Any, quantile: float = 0.5) -> Any:
        return sine(x) + 0.3 * (1 + np.asarray(x)) * ndtri(quantile)

    x, w, u = _copula(normals(3, n, rng))
    return simulation("y ~ [x ~ w]", truth, y=sine(x) + 0.3 * (1 + x) * u, x=x, w=w)


def varying(n: int, *, rng: Seed = None) -> Simulation:
    """y = x + 2xz + u / 2, with a uniform exogenous z. ``truth(x, z)``."""
    v = normals(4, n, rng)
    (x, w, u), z = _copula(v), uniform(v[3])
    truth = lambda x, z: np.asarray(x) * (1 + 2 * z)  # noqa: E731
    return simulation("y ~ z + [x ~ w]", truth, y=truth(x, z) + 0.5 * u, x=x, w=w, z=z)


def additive(n: int, *, rng: Seed = None) -> Simulation:
    """y = sin 4x₁ + 2x₂² + error, with both regressors endogenous. ``truth(x1, x2)``."""
    v = normals(6, n, rng)
    (x1, w1, u1), (x2, w2, u2) = _copula(v[:3]), _copula(v[3:])
    truth = lambda x1, x2: sine(x1) + 2 * np.asarray(x2) ** 2  # noqa: E731
    y = truth(x1, x2) + 0.4 * (u1 + u2)
    return simulation("y ~ [x1 + x2 ~ w1 + w2]", truth, y=y, x1=x1, x2=x2, w1=w1, w2=w2)


def triangular(n: int, *, rng: Seed = None) -> Simulation:
    """x = w + v and y = sin x + 0.5 v + 0.1 e, with standard normal w, v and e."""
    w, v, e = normals(3, n, rng)
    return simulation("y ~ [x ~ w]", np.sin, y=np.sin(w + v) + 0.5 * v + 0.1 * e, x=w + v, w=w)


def horowitz(n: int, *, rng: Seed = None) -> Simulation:
    """Example 3.1 of Horowitz (2011): g(x) = x, with the singular values 1 and √0.2 / j².

    The density is 1 + 2√0.2 Σ cos(jπx) cos(jπw) / j², and y = E[g(x) | w] + N(0, 0.01).
    """
    rng = np.random.default_rng(rng)
    noise = normals(1, n, rng)[0]
    x, w, height = rng.random((3, 3 * n + 200))
    series = np.pi**2 * (1 / 6 - np.maximum(x, w) / 2 + (x * x + w * w) / 4)
    # Rejection sampling: the density is below 2.5 everywhere.
    kept = np.flatnonzero(2.5 * height < 1 + 2 * 0.2**0.5 * series)[:n]
    x, w = x[kept], w[kept]
    mean = 0.5 - 0.2**0.5 * np.pi**2 / 24 * (1 - 6 * w**2 + 4 * w**3)
    return simulation("y ~ [x ~ w]", np.asarray, y=mean + 0.1 * noise[: len(w)], x=x, w=w)


def hermite(
    n: int, *, dgp: int = 1, rho: float = 0.3, gamma: float = 0.8, rng: Seed = None
) -> Simulation:
    """DGP1 to DGP3 of Escanciano and Li (2020), §5, whose best linear slope is 1.

    g is the sum of the first `dgp` Hermite polynomials, `gamma` is the instrument's strength, and
    E[u | x] = `rho` × x.
    """
    degree, gamma = choice("dgp", dgp, 1, 2, 3), fraction("gamma", gamma)
    d, e, noise = normals(3, n, rng)
    v = (1 - gamma**2) ** 0.5 * e
    x = gamma * d + v
    w = (d, d**3, 1 / (1 + np.exp(-d)))[degree - 1]
    truth = partial(np.polynomial.hermite_e.hermeval, c=[0] + [1] * degree)
    y = truth(x) + finite("rho", rho) / (1 - gamma**2) * v + noise
    return simulation("y ~ [x ~ w]", truth, {"x": 1.0}, y=y, x=x, w=w)


def partially_linear(n: int, *, rng: Seed = None) -> Simulation:
    """y = x + z² / 4 + u, from §6 of Florens, Johannes and Van Bellegem (2008)."""
    w1, w2, w3, u, e1, e2 = normals(6, n, rng)
    z, x = w1 + 2 * w2 + w3 + u + e1, -2 * w1 + w2 - w3 - 2 * u + e2
    truth = lambda z: np.asarray(z) ** 2 / 4  # noqa: E731
    columns = {"y": x + truth(z) + u, "x": x, "z": z, "w1": w1, "w2": w2, "w3": w3}
    return simulation("y ~ [x + z ~ w1 + w2 + w3]", truth, {"x": 1.0}, **columns)


def functional(n: int, *, points: int = 50, rng: Seed = None) -> Simulation:
    """y = ∫ x(t) sin(πt) dt + u, where the curves x are endogenous.

    The data are the arguments of `functional_iv`: ``y``, ``curves``, ``instruments``, ``grid``.
    """
    grid, orders = np.linspace(0, 1, integer("points", points, 5, 4096)), np.arange(12)
    shapes = np.cos(np.pi * np.outer(orders, grid)) / (1 + orders[:, None])
    v = normals(25, n, rng)
    instruments, shocks = v[:12].T @ shapes, v[12:24].T @ shapes
    curves = instruments + shocks
    truth = lambda t: np.sin(np.pi * np.asarray(t))  # noqa: E731
    signal = curves * truth(grid)
    y = (signal[:, 1:] + signal[:, :-1]) @ np.diff(grid) / 2 + 0.3 * v[13] + 0.1 * v[24]
    return Simulation(
        {"y": y, "curves": curves, "instruments": instruments, "grid": grid}, "", truth
    )


def ordered_choice(n: int, *, values: int = 3, rng: Seed = None) -> Simulation:
    """y = x² / 2 + u, where x = 0, 1, ... rises with w = 0, ..., 6 and with the error."""
    e, noise, pick = normals(3, n, rng)
    w = np.floor(7 * uniform(pick))
    cuts = np.arange(integer("values", values, 2, 20) - 1) - (values - 2) / 2
    x = np.searchsorted(cuts, 0.8 * (w - 3) + e)
    truth = lambda x: np.asarray(x) ** 2 / 2  # noqa: E731
    return simulation(
        "y ~ [x ~ w]", truth, y=truth(x) + 0.5 * e + 0.3 * noise, x=x, w=w.astype(int)
    )


def single_index(n: int, *, rng: Seed = None) -> Simulation:
    """y = g(x₁ − x₂ / 2) + error with g(t) = t + sin 3t, where x₁ is endogenous."""
    v = normals(6, n, rng)
    (x1, w1, u), (x2, w2, _) = _copula(v[:3]), _copula(v[3:])
    truth = lambda t: np.asarray(t) + np.sin(3 * np.asarray(t))  # noqa: E731
    columns = {"y": truth(x1 - x2 / 2) + 0.5 * u, "x1": x1, "x2": x2, "w1": w1, "w2": w2}
    return simulation("y ~ [x1 + x2 ~ w1 + w2]", truth, {"x1": 1.0, "x2": -0.5}, **columns)


def transformation(n: int, *, psi: bool = False, rng: Seed = None) -> Simulation:
    """sinh y = x₁ + x₂ / 2 + u, where x₂ is endogenous; with `psi`, plus cos 2πz for an
    endogenous z."""
    v = normals(7, n, rng)
    x2, w2, u = _copula(v[:3])
    z, w3, e = _copula(v[3:6])
    x1 = 4 * uniform(v[6]) - 2
    index = x1 + x2 / 2 + 0.4 * u + psi * (np.cos(2 * np.pi * z) + 0.2 * e)
    columns = {"y": np.arcsinh(index), "x1": x1, "x2": x2, "w2": w2}
    formula = "y ~ [x1 + x2 + z ~ x1 + w2 + w3]" if psi else "y ~ [x1 + x2 ~ x1 + w2]"
    extra = {"z": z, "w3": w3} if psi else {}
    return simulation(formula, np.sinh, {"x1": 1.0, "x2": 0.5}, **columns, **extra)


def markov(n: int, *, rng: Seed = None) -> Simulation:
    """A time series y = sin 4x + u, whose error moves with the innovation of a Markov x."""
    from scipy.signal import lfilter

    shock, noise = normals(2, n + 100, rng)
    x = uniform(lfilter([0.6], [1, -0.8], shock))[100:]
    u = (0.25 * shock + 0.3 * (noise + np.roll(noise, 1)))[100:]
    return simulation("y ~ [x ~ lag(x)]", sine, y=sine(x) + u, x=x)


def panel(n: int, *, periods: int = 4, rng: Seed = None) -> Simulation:
    """`n` units whose level rises in period t by (1 + t / 2) x² plus an error. ``truth(x, t)``."""
    rng = np.random.default_rng(rng)
    x, w, u = _copula(normals(3, n * (integer("periods", periods, 1, 1000) + 1), rng))
    unit, period = np.divmod(np.arange(len(x)), periods + 1)
    truth = lambda x, t: (1 + t / 2) * np.asarray(x) ** 2  # noqa: E731
    level = (truth(x, period) + 0.5 * u).reshape(n, -1).cumsum(axis=1) + rng.normal(size=(n, 1))
    columns = {"unit": unit, "period": period, "level": level.ravel(), "x": x, "w": w}
    return simulation("change ~ period + [x ~ w]", truth, **columns)


def duration(n: int, *, censoring: float = 0.0, rng: Seed = None) -> Simulation:
    """Weibull durations √u × exp(treated / 2) with exponential u, where units with a large u tend
    to take up an offered treatment. ``truth(treated, u)``.

    With `censoring`, about that share of the spells is cut off at an exponential time, and the
    column ``ended`` marks the others.
    """
    frailty, noise, coin, cut = normals(4, n, rng)
    offered = (coin > 0).astype(int)
    treated = (2 * offered - 1 + 0.7 * frailty + 0.7 * noise > 0).astype(int)
    truth = lambda treated, u: np.sqrt(u) * np.exp(np.asarray(treated) / 2)  # noqa: E731
    time = truth(treated, -np.log(uniform(-frailty)))
    columns = {"time": time, "treated": treated, "offered": offered}
    if positive("censoring", censoring, or_zero=True):
        follow_up = -np.log(uniform(cut))
        follow_up *= np.quantile(time / follow_up, 1 - fraction("censoring", censoring))
        columns |= {"time": np.minimum(time, follow_up), "ended": (time <= follow_up).astype(int)}
    return simulation("time ~ [treated ~ offered]", truth, **columns)


def roy(n: int, *, rng: Seed = None) -> Simulation:
    """A Roy model in which those who resist a binary treatment least gain most from it.

    With standard normal w, c, v and e, a row is treated if u = Φ(v) is below Φ(0.8w + 0.4c). The
    untreated outcome is 0.5c + u + e / 2, and the treatment adds 0.3c + 2 − 3u + 1.5u².
    ``truth(u)`` is the marginal treatment effect at c = 0.
    """

    def truth(u: Any) -> Any:
        return 2 - 3 * np.asarray(u) + 1.5 * np.square(u)

    w, c, v, e = normals(4, n, rng)
    x, u = 1.0 * (v < 0.8 * w + 0.4 * c), uniform(v)
    y = 0.5 * c + u + e / 2 + x * (0.3 * c + truth(u))
    return simulation("y ~ c + [x ~ w]", truth, {"ATE": 1.0}, y=y, x=x, w=w, c=c)
