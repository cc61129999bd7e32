import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_mean, one


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("mesh", "sampling"), [(jsa.Uniform(), "sobol"), (jsa.Adaptive(), "random")]
)
@pytest.mark.slow
def test_estimate_sums_exactly_the_samples_of_its_plan(mesh, sampling):
    sde, options = (
        models.geometric_brownian_motion(),
        {"mesh": mesh, "scheme": jsa.Euler(), "sampling": sampling},
    )

    def mean(level, count, part):
        def one(index):
            return getattr(jsa.sample_level(sde, identity, KEY, level, index, **options), part)

        return jax.jit(jax.vmap(one))(jnp.arange(count)).mean()

    value = jsa.estimate(sde, identity, KEY, jsa.Plan([1, 2], [1100, 5], **options))
    np.testing.assert_allclose(value, mean(1, 1100, "fine") + mean(2, 5, "difference"), rtol=1e-7)


@pytest.mark.usefixtures("quick_compile")
def test_sample_indices_stay_distinct_past_32_bits():
    sde = models.geometric_brownian_motion()
    indices = [7, 7 + 2**25, 7 + 2**32, 7 + 2**37, 7 + 2**52]
    samples = [jsa.sample_level(sde, identity, KEY, 0, i, sampling="sobol") for i in indices]
    assert len({float(sample.fine) for sample in samples}) == 5


@pytest.mark.slow
def test_the_randomized_estimate_is_unbiased_for_its_truncation_level():
    # Euler's mean after n steps is (1 + mu / n)^n. Levels 2 and 3 expect less than one sample.
    plan = jsa.RandomizedPlan(6, max_level=3, scheme=jsa.Euler())

    def value(mu, key):
        return jsa.estimate(models.geometric_brownian_motion(mu=mu, sigma=0.1), identity, key, plan)

    values, derivatives = jax.lax.map(
        lambda key: jax.value_and_grad(value)(1.0, key), jr.split(KEY, 20_000)
    )
    assert_mean(values, (1 + 1 / 32) ** 32)
    assert_mean(derivatives, (1 + 1 / 32) ** 31)
    assert values.std() / np.sqrt(len(values)) < 0.002  # Levels 2 and 3 differ by 0.04.


@pytest.mark.parametrize(
    "make",
    [
        lambda: jsa.Plan(samples=[]),
        lambda: jsa.Plan([0, 2], [8, 8]),
        lambda: jsa.Plan([0, 1], [8]),
        lambda: jsa.Plan(2, 8),
        lambda: jsa.Plan(samples=[8, 0]),
        lambda: jsa.RandomizedPlan(0),
    ],
)
def test_a_bad_plan_is_refused(make):
    with pytest.raises((TypeError, ValueError), match="samples"):
        make()


@pytest.mark.slow
def test_calibration_is_not_pulled_towards_low_noise():
    # With 8 samples, the square of one estimate would settle on sigma = 0.89.
    fit = jsa.calibrate(
        models.ornstein_uhlenbeck(kappa=0.0, sigma=0.5),
        lambda x, args: x**2,
        KEY,
        jsa.Plan(samples=[8]),
        targets=1.0,
        optimizer=optax.sgd(lambda step: 2 / (60.0 + jnp.asarray(step, float))),
        steps=3000,
        trainable=lambda sde: sde.args["sigma"],
    )
    assert fit.sde.args["sigma"] == pytest.approx(1, abs=0.03)
    assert fit.sde.args["kappa"] == 0
    assert fit.losses.shape == (3000,)


@pytest.mark.study
def test_calibration_takes_an_optimiser_with_a_line_search(capsys):
    sde = jsa.SDE(
        lambda t, x, args: args["mu"],
        lambda t, x, args: args["sigma"],
        0.0,
        1.0,
        args={"mu": 0.0, "sigma": 1.0},
    )
    with jax.numpy_dtype_promotion("standard"):
        fit = jsa.calibrate(
            sde,
            lambda x, args: {"first": x, "second": x**2},
            KEY,
            jsa.Plan(samples=[8192], sampling="sobol"),
            targets={"first": 0.3, "second": 0.34},
            optimizer=optax.lbfgs(),
            steps=15,
            progress=True,
        )
    np.testing.assert_allclose(
        [fit.sde.args["mu"], abs(fit.sde.args["sigma"])], [0.3, 0.5], atol=0.01
    )
    assert "/15" in capsys.readouterr().err


@pytest.mark.usefixtures("quick_compile")
def test_calibration_stops_when_the_loss_is_not_finite():
    with pytest.raises(FloatingPointError, match="step 0"):
        jsa.calibrate(
            models.ornstein_uhlenbeck(),
            lambda x, args: jnp.log(x),
            KEY,
            jsa.Plan(samples=[32]),
            targets=0.0,
            optimizer=optax.sgd(0.1),
        )


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.partition(
            {"fit": optax.sgd(0.1), "keep": optax.set_to_zero()}, {"a": "fit", "b": "keep"}
        ),
        optax.adamw(0.1, weight_decay=1.0, mask={"a": True, "b": False}),
        optax.adamw(0.1, weight_decay=1.0, mask=[True, False]),
    ],
    ids=["labels", "a mask", "a mask on the leaves"],
)
def test_an_optimiser_sees_the_parameters_own_pytree(optimizer):
    sde = jsa.SDE(lambda t, x, args: args["a"], one, 0.0, 1.0, args={"a": 1.0, "b": 2.0})
    with jax.numpy_dtype_promotion("standard"):
        fit = jsa.calibrate(
            sde, identity, KEY, jsa.Plan(samples=[32]), targets=0.0, optimizer=optimizer, steps=2
        )
    assert fit.sde.args["a"] < 0.9
    assert fit.sde.args["b"] == 2


def test_an_optimiser_that_needs_more_than_a_gradient_is_named():
    options = {"targets": 0.0, "optimizer": optax.lookahead(optax.sgd(0.1), 2, 0.5)}
    with pytest.raises(ValueError, match="optimizer cannot update"):
        jsa.calibrate(models.ornstein_uhlenbeck(), identity, KEY, jsa.Plan(samples=[32]), **options)


class Both(eqx.Module):
    rate: jax.Array

    def drift(self, t, x, args):
        return self.rate

    def diffusion(self, t, x, args):
        return self.rate


@pytest.mark.slow
def test_a_module_whose_methods_are_both_coefficients_is_fitted_once():
    model, plan = Both(jnp.array(0.5)), jsa.Plan(samples=[256], sampling="sobol")
    sde = jsa.SDE(model.drift, model.diffusion, 0.0, 1.0)
    fit = jsa.calibrate(sde, identity, KEY, plan, targets=2.0, optimizer=optax.sgd(0.2), steps=20)
    assert fit.sde.drift(0, 0, None) == fit.sde.diffusion(0, 0, None) == pytest.approx(2, abs=0.02)


@pytest.mark.slow
def test_trainable_may_gather_some_arguments_in_a_dict():
    fit = jsa.calibrate(
        models.geometric_brownian_motion(mu=0.0, sigma=0.2),
        identity,
        KEY,
        jsa.Plan(samples=[256], sampling="sobol"),
        targets=1.2,
        optimizer=optax.sgd(0.1),
        steps=20,
        trainable=lambda sde: {name: sde.args[name] for name in ("x0", "mu")},
    )
    args = fit.sde.args
    assert args["sigma"] == 0.2 and args["mu"] > 0.05
    assert args["x0"] * np.exp(args["mu"]) == pytest.approx(1.2, abs=0.01)
