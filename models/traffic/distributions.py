"""Service and switch time distributions: moments, transform, survival function and sampling.

Transforms are Laplace-Stieltjes, E[exp(-s T)], for real or complex s with Re s >= 0. The lognormal
and Pareto laws have none in closed form. Theirs use the trapezoid rule along a ray turned into the
complex plane, where the integrand decays instead of oscillating.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, model_validator

from queuewright.models.errors import InputError
from queuewright.models.inputs.limits import MAX_BRANCHES, check_limit
from queuewright.models.inputs.tables import (
    Count,
    NonNegative,
    Positive,
    Probability,
    Table,
    fold_keys,
    to_keyword,
    to_non_negative,
    to_positive,
)
from queuewright.models.inputs.units import LAW
from queuewright.models.numerics.arrays import Array


class Distribution(Table):
    """The law of a non-negative time. `dist` is its name, and each law adds its own keys."""

    dist: str

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**_by_mean_and_scv(fold_keys(keys), self.other_keys))

    @property
    def corners(self) -> tuple[float, ...]:
        """The times at which the survival function has a jump or a kink."""
        return ()

    @property
    def first_moment(self) -> float:
        return float(self.mean)  # type: ignore[attr-defined]

    @property
    def second_moment(self) -> float:
        """E[T^2], which may be infinite."""
        raise NotImplementedError

    def log_moment(self, power: float) -> float:
        """log E[(T / mean)^power], which may be infinite. It says how heavy the tail is."""
        raise NotImplementedError

    @property
    def is_exponential(self) -> bool:
        return False

    @property
    def is_random(self) -> bool:
        return self.dist != "deterministic"

    @property
    def transform_cost(self) -> int:
        """About how many exponentials one value of the transform takes."""
        return 1

    def with_mean(self, mean: float) -> Self:
        """The law of the same shape with that mean."""
        times = {key: value for key, value in self if key in LAW.keys and value is not None}
        return self.replace(
            **{k: (np.array(x) * (mean / self.first_moment)).tolist() for k, x in times.items()}
        )

    def transform(self, s: ArrayLike) -> Array:
        """E[exp(-s T)]."""
        return self._transforms(_argument(s))[0]

    def transforms(self, s: ArrayLike) -> tuple[Array, Array, Array]:
        """The transform, one less the transform (without cancellation) and the slope in s."""
        return self._transforms(_argument(s))

    def survival(self, t: ArrayLike) -> Array:
        """P(T > t)."""
        times = np.asarray(t, dtype=float)
        return np.where(times < 0, 1.0, self._survival(np.maximum(times, 0.0)))

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        raise NotImplementedError

    def _transforms(self, s: Array) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    def _survival(self, t: Array) -> Array:
        raise NotImplementedError


def _by_mean_and_scv(keys: dict[str, Any], allowed: Sequence[str]) -> dict[str, Any]:
    """`rate` stands for 1 / mean, and `cv` or `sd` for the scv."""

    def positive(key: str) -> float:
        try:
            return to_positive(keys[key])
        except InputError as error:
            raise error.under(key) from None

    for key, field in (("rate", "mean"), ("cv", "scv"), ("sd", "scv")):
        if key not in keys or key not in allowed:
            continue
        if field in keys:
            raise InputError(f"sets the {field} a second time. Keep one way of giving it.", key)
        if key == "sd" and "mean" not in keys:
            raise InputError("needs mean or rate beside it.", key)
        value = positive(key) / (positive("mean") if key == "sd" else 1)
        keys[field] = 1 / value if key == "rate" else value**2
        del keys[key]
    return keys


def _argument(s: ArrayLike) -> Array:
    values = np.asarray(s)
    return values if values.dtype.kind == "c" else values.astype(float, copy=False)


def _log1p(z: Array) -> Array:
    """log(1 + z). NumPy's complex version loses the real part of a small z."""
    if z.dtype.kind != "c":
        return np.log1p(z)
    return 0.5 * np.log1p(z.real * (2 + z.real) + z.imag**2) + 1j * np.arctan2(z.imag, 1 + z.real)


def _mixture(s: Array, times: Array, weights: Array, mean: float) -> tuple[Array, Array, Array]:
    """The three transforms of a quadrature rule whose nodes run along the last axis."""
    exponent = -s[..., None] * times
    terms = weights * np.exp(exponent)
    return (
        np.where(s == 0, 1.0, terms.sum(-1)),
        -(weights * np.expm1(exponent)).sum(-1),
        np.where(s == 0, -mean, -(terms * times).sum(-1)),
    )


class Deterministic(Distribution):
    dist: str = "deterministic"
    mean: NonNegative

    other_keys = ("rate",)

    @property
    def corners(self) -> tuple[float, ...]:
        return (self.mean,)

    @property
    def second_moment(self) -> float:
        return self.mean**2

    def log_moment(self, power: float) -> float:
        return 0.0

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return np.full(size, self.mean)

    def _transforms(self, s: Array) -> tuple[Array, Array, Array]:
        value = np.exp(-s * self.mean)
        return value, -np.expm1(-s * self.mean), -self.mean * value

    def _survival(self, t: Array) -> Array:
        return (t < self.mean).astype(float)


class GammaLaw(Distribution):
    """What the exponential, Erlang and gamma laws share."""

    mean: Positive

    other_keys: ClassVar[tuple[str, ...]] = ("rate",)

    @property
    def stages(self) -> float:
        """The shape parameter."""
        return 1.0

    @property
    def second_moment(self) -> float:
        return self.mean**2 * (1 + 1 / self.stages)

    def log_moment(self, power: float) -> float:
        k = min(self.stages, 1e6)  # beyond, the law is all but fixed and the difference cancels
        return math.lgamma(k + power) - math.lgamma(k) - power * math.log(k)

    @property
    def is_exponential(self) -> bool:
        return self.stages == 1

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        if self.stages == 1:
            return generator.exponential(self.mean, size)
        return generator.gamma(self.stages, self.mean / self.stages, size)

    def _transforms(self, s: Array) -> tuple[Array, Array, Array]:
        z = s * (self.mean / self.stages)
        if self.stages == 1:
            value = 1 / (1 + z)
            return value, z * value, -self.mean * value * value
        exponent = -self.stages * _log1p(z)
        value = np.exp(exponent)
        return value, -np.expm1(exponent), -self.mean * value / (1 + z)

    def _survival(self, t: Array) -> Array:
        from scipy.special import gammaincc

        return gammaincc(self.stages, t * (self.stages / self.mean))


class Exponential(GammaLaw):
    dist: str = "exponential"


class Erlang(GammaLaw):
    dist: str = "erlang"
    k: Count

    @property
    def stages(self) -> float:
        return float(self.k)


class Gamma(GammaLaw):
    dist: str = "gamma"
    shape: Positive | None = None
    scv: Positive | None = None

    other_keys = ("rate", "cv", "sd")

    @model_validator(mode="after")
    def _one_spread(self) -> Self:
        if (self.shape is None) == (self.scv is None):
            raise InputError(
                "a gamma distribution takes either shape or scv (or cv or sd). Give exactly one."
            )
        return self

    @property
    def stages(self) -> float:
        return self.shape or 1 / (self.scv or 1.0)


class Hyperexponential(Distribution):
    """A mixture of exponentials. `mean` with `scv` gives two branches that carry equal load."""

    dist: str = "hyperexponential"
    probs: tuple[Probability, ...] | None = None
    means: tuple[Positive, ...] | None = None
    mean: Positive | None = None
    scv: Positive | None = None

    other_keys = ("rate", "cv", "sd")

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key in ("probs", "means", "mean", "scv") if getattr(self, key) is not None}
        if given not in ({"probs", "means"}, {"mean", "scv"}):
            raise InputError("a hyperexponential distribution takes probs and means, or mean and scv.")
        if self.scv is not None and self.scv < 1:
            raise InputError(f"must be 1 or more, not {self.scv:g}. Use gamma for less variation.", "scv")
        if self.probs is not None and self.means is not None:
            check_limit(len(self.probs), MAX_BRANCHES, "branches", "probs")
            if len(self.probs) != len(self.means):
                raise InputError(f"needs {len(self.probs)} values, one for each of probs.", "means")
            if abs(sum(self.probs) - 1) > 1e-6:
                raise InputError(f"must sum to 1, not {sum(self.probs):.9g}.", "probs")
        return self

    @property
    def transform_cost(self) -> int:
        return 1 + len(self.probs or ()) // 8

    @property
    def branches(self) -> tuple[Array, Array]:
        """Probabilities and means of the branches that can occur."""
        if self.mean is not None and self.scv is not None:
            root = math.sqrt((self.scv - 1) / (self.scv + 1))
            probs = np.array([(1 + root) / 2, 1 / ((self.scv + 1) * (1 + root))])
            return probs, self.mean / (2 * probs)
        probs, means = np.array(self.probs), np.array(self.means)
        return probs[probs > 0] / probs.sum(), means[probs > 0]

    @property
    def first_moment(self) -> float:
        probs, means = self.branches
        return float(probs @ means)

    @property
    def second_moment(self) -> float:
        probs, means = self.branches
        return float(2 * probs @ means**2)

    def log_moment(self, power: float) -> float:
        probs, means = self.branches
        return math.lgamma(1 + power) + math.log(probs @ (means / self.first_moment) ** power)

    @property
    def is_exponential(self) -> bool:
        return bool(np.ptp(self.branches[1]) == 0)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        probs, means = self.branches
        branch = np.searchsorted(np.cumsum(probs)[:-1], generator.random(size), side="right")
        return generator.standard_exponential(size) * means[branch]

    def _transforms(self, s: Array) -> tuple[Array, Array, Array]:
        probs, means = self.branches
        each = 1 / (1 + s[..., None] * means)
        return each @ probs, s * (each @ (probs * means)), -(each * each) @ (probs * means)

    def _survival(self, t: Array) -> Array:
        probs, means = self.branches
        return np.exp(-t[..., None] / means) @ probs


class Lognormal(Distribution):
    dist: str = "lognormal"
    mean: Positive
    scv: Positive

    other_keys = ("rate", "cv", "sd")

    @property
    def transform_cost(self) -> int:
        return 120

    @property
    def log_parameters(self) -> tuple[float, float]:
        """Mean and standard deviation of log T."""
        variance = math.log1p(self.scv)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    @property
    def second_moment(self) -> float:
        return self.mean**2 * (1 + self.scv)

    def log_moment(self, power: float) -> float:
        return power * (power - 1) / 2 * math.log1p(self.scv)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return generator.lognormal(*self.log_parameters, size)

    def _transforms(self, s: Array) -> tuple[Array, Array, Array]:
        mu, sigma = self.log_parameters
        step = min(0.25, 0.2 / sigma)
        z: Array = np.arange(-12.0, 9.5 + 2 * sigma, step)
        if s.dtype.kind == "c":
            z = z - 1j * np.clip(np.angle(s) / sigma, -2, 2)[..., None]
        weights = np.exp(-z * z / 2) * (step / math.sqrt(2 * math.pi))
        return _mixture(s, np.exp(mu + sigma * z), weights, self.mean)

    def _survival(self, t: Array) -> Array:
        from scipy.special import ndtr

        mu, sigma = self.log_parameters
        with np.errstate(divide="ignore"):
            return ndtr((mu - np.log(t)) / sigma)


class Pareto(Distribution):
    """P(T > t) = (minimum / t)^alpha from the minimum up."""

    dist: str = "pareto"
    mean: Positive
    alpha: Positive

    other_keys = ("rate",)

    @property
    def corners(self) -> tuple[float, ...]:
        return (self.minimum,)

    @model_validator(mode="after")
    def _finite_mean(self) -> Self:
        if self.alpha <= 1:
            raise InputError(f"must be greater than 1 for the mean to exist, not {self.alpha:g}.", "alpha")
        return self

    @property
    def transform_cost(self) -> int:
        return 500

    @property
    def minimum(self) -> float:
        return self.mean * (self.alpha - 1) / self.alpha

    @property
    def second_moment(self) -> float:
        return self.alpha * self.minimum**2 / (self.alpha - 2) if self.alpha > 2 else math.inf

    def log_moment(self, power: float) -> float:
        if self.alpha <= power:
            return math.inf
        return math.log(self.alpha / (self.alpha - power)) + power * math.log(self.minimum / self.mean)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return self.minimum * np.exp(generator.standard_exponential(size) / self.alpha)

    def _transforms(self, s: Array) -> tuple[Array, Array, Array]:
        sizes = np.abs(s[s != 0]) * self.minimum
        least, most = (sizes.min(), sizes.max()) if sizes.size else (1.0, 1.0)
        step = 0.14
        reach = 37 / self.alpha + 2 + max(0.0, -math.log(max(least, 1e-200)))
        excess: Array = np.exp(np.arange(-37 - math.log(most + self.alpha), reach, step))
        if s.dtype.kind == "c":
            excess = excess * np.exp(-0.5j * np.angle(s))[..., None]
        weights = step * self.alpha * excess * np.exp(-(self.alpha + 1) * _log1p(excess))
        return _mixture(s, self.minimum * (1 + excess), weights, self.mean)

    def _survival(self, t: Array) -> Array:
        return (self.minimum / np.maximum(t, self.minimum)) ** self.alpha


class Uniform(Distribution):
    dist: str = "uniform"
    min: NonNegative
    max: Positive

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.min >= self.max:
            raise InputError("must be above min. For one fixed time, use deterministic.", "max")
        return self

    @property
    def corners(self) -> tuple[float, ...]:
        return (self.min, self.max) if self.min else (self.max,)

    @property
    def width(self) -> float:
        return self.max - self.min

    @property
    def first_moment(self) -> float:
        return (self.min + self.max) / 2

    @property
    def second_moment(self) -> float:
        return self.first_moment**2 + self.width**2 / 12

    def log_moment(self, power: float) -> float:
        share = self.width / self.max
        kept = -math.expm1((power + 1) * math.log1p(-share)) if share < 1 else 1.0
        return math.log(kept / ((power + 1) * share)) + power * math.log(self.max / self.first_moment)

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return generator.uniform(self.min, self.max, size)

    def _transforms(self, s: Array) -> tuple[Array, Array, Array]:
        """With z = s * width and U uniform on [0, 1]: g = E[exp(-z U)] and h = E[U exp(-z U)]."""
        z = s * self.width
        small = np.abs(z) < 1  # the closed forms cancel there, and 20 terms of the series are exact
        near, far = np.where(small, -z, 0), np.where(small, 1, z)
        inverse_factorials = [1 / math.factorial(k + 2) for k in range(20)]
        lost = np.where(small, -near * polyval(near, inverse_factorials), 1 + np.expm1(-far) / far)
        g = np.where(small, 1 - lost, -np.expm1(-far) / far)
        h = np.where(small, polyval(near, inverse_factorials * np.arange(1, 21)), (g - np.exp(-far)) / far)
        shift = np.exp(-s * self.min)
        return shift * g, shift * lost - np.expm1(-s * self.min), -shift * (self.min * g + self.width * h)

    def _survival(self, t: Array) -> Array:
        return np.clip((self.max - t) / self.width, 0, 1)


_LAWS: dict[str, type[Distribution]] = {
    law.__name__.lower(): law
    for law in (Exponential, Deterministic, Erlang, Gamma, Lognormal, Pareto, Hyperexponential, Uniform)
}


def load_distribution(table: Any) -> Distribution:
    """The distribution that a table such as `{"dist": "erlang", "mean": 1, "k": 2}` describes.

    A bare number stands for the exponential law with that mean.
    """
    if isinstance(table, Distribution):
        return table
    if isinstance(table, str) and table.strip().lower() in _LAWS:
        raise InputError(f'needs its mean too, as in {{ dist = "{table.strip()}", mean = 1 }}.')
    if isinstance(table, str | numbers.Real):
        mean = to_non_negative(table)
        return Exponential(mean=mean) if mean else Deterministic(mean=0)
    keys = fold_keys(table)
    if "dist" not in keys:
        raise InputError('is required, as in { dist = "exponential", mean = 1 }.', "dist")
    try:
        name = to_keyword(keys.pop("dist"), _LAWS)
    except InputError as error:
        raise error.under("dist") from None
    return _LAWS[name](**keys)


def _load_service(table: Any) -> Distribution:
    law = load_distribution(table)
    if law.first_moment == 0:
        raise InputError("must be greater than 0.", "mean" if isinstance(table, Mapping) else ())
    return law


Duration = Annotated[Distribution, BeforeValidator(load_distribution)]
Service = Annotated[Distribution, BeforeValidator(_load_service)]
