"""A user's family. Its smoother is small, and so compiles quickly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxcp


class Level(NamedTuple):
    mean: jax.Array
    variance: jax.Array


@jaxcp.pytree
class Staircase(jaxcp.Family):
    """A level that takes a normal step at each change. It multiplies matrices, as ours do not."""

    rise: float = jaxcp.hyperparameter("positive")
    noise_sd: float = jaxcp.hyperparameter("positive")
    lengths: jaxcp.LengthLaw
    kinds: tuple = (jaxcp.Kind("jump"),)

    def prior(self):
        return Level(0.0, 100.0)

    def update(self, belief, point):
        total = belief.variance + self.noise_sd**2
        gain = belief.variance / total
        after = Level(belief.mean + gain * (point.y - belief.mean), gain * self.noise_sd**2)
        return after, norm.logpdf(point.y, belief.mean, jnp.sqrt(total))

    def collapse(self, belief, weights):
        mean = weights @ belief.mean
        return Level(mean, weights @ (belief.variance + (belief.mean - mean[0]) ** 2) + self.rise**2)

    def log_carried(self, belief, kind, following):
        return norm.logpdf(following, belief.mean, jnp.sqrt(belief.variance + self.rise**2))

    def log_collapsed(self, newborn, kind, value):
        return norm.logpdf(value, newborn.mean, jnp.sqrt(newborn.variance))

    def draw(self, key, belief, kind, following, span):
        gain = jnp.where(kind < 0, 0, belief.variance / (belief.variance + self.rise**2))
        noise = jnp.sqrt((1 - gain) * belief.variance) * jax.random.normal(key, dtype=gain.dtype)
        return belief.mean + gain * (following - belief.mean) + noise

    def blank(self):
        return jnp.zeros_like(self.rise)

    def curves(self, key, segments, points):
        return jaxcp.Curves(segments.values[..., None], jnp.full_like(segments.values, self.noise_sd))
