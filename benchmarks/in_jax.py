"""The closed loop of `fused.py` as a user would write it in JAX: `vmap` over `scan`, unguarded.

The disturbance and the noise are made beforehand, and all runs share them.
"""

import jax
import jax.numpy as jnp

from benchmarks.fused import A, B, D
from tests.reference_loop import K1, K2, K3, T

jax.config.update("jax_enable_x64", True)


def _rms_error(gain_factor, disturbance, noise):
    """Returns the rms error of one run, with k1 and k2 times `gain_factor`."""

    def step(state, inputs):
        position, speed, coil, delayed_output, x0, x1, x2, integral, squares = state
        disturbance_now, noise_now = inputs
        error = position + noise_now

        innovation = error - x0 - T * x1 - T * T * x2
        is_sliding = jnp.abs(innovation) <= D
        direction = jnp.sign(innovation)
        root = jnp.cbrt(jnp.abs(innovation) / D) - 1
        x2 += jnp.where(is_sliding, innovation / T**2, D / T**2 * direction)
        x1 += T * x2 + jnp.where(is_sliding, 0, 3 * D / T * direction * root)
        x0 = jnp.where(is_sliding, error, x0 + T * x1 + 3 * D * direction * root * root)
        velocity = x1 + T / 2 * x2

        feedback = K1 * jnp.cbrt(error) + K2 * jnp.sign(velocity) * jnp.sqrt(jnp.abs(velocity))
        command = -gain_factor * feedback - integral
        integral += K3 * T * jnp.sign(error)

        position += A[0, 1] * speed + A[0, 2] * coil + B[0] * delayed_output
        speed = A[1, 1] * speed + A[1, 2] * coil + B[1] * delayed_output
        coil = A[2, 2] * coil + B[2] * delayed_output
        delayed_output = command + disturbance_now

        squares += error * error
        return (position, speed, coil, delayed_output, x0, x1, x2, integral, squares), None

    final_state, _ = jax.lax.scan(step, (0.0,) * 9, (disturbance, noise))
    return jnp.sqrt(final_state[-1] / len(noise))


rms_errors = jax.jit(jax.vmap(_rms_error, (0, None, None)))
