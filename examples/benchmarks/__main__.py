import jax
from pages import run_parts

from . import against_c, against_diffrax, kernels, scaling

jax.config.update("jax_enable_x64", True)

run_parts(
    "performance.md",
    {
        "baseline": against_c.compare,
        "diffrax": against_diffrax.compare,
        "steps": kernels.steps_a_second,
        "defaults": kernels.defaults,
        "gradients": kernels.gradients,
        "growth": scaling.growth,
        "reverse": lambda: scaling.growth(scaling.IN_REVERSE),
        "cores": scaling.cores,
    },
)
