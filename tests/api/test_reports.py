import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_solves


def test_the_convergence_test_measures_eulers_known_levels_and_plots_them():
    sde = models.geometric_brownian_motion(sigma=0.2)
    test = jsa.convergence_test(sde, identity, KEY, scheme=jsa.Euler(), max_level=7)
    exact = np.diff((1 + 1 / test.steps) ** test.steps, prepend=0)
    np.testing.assert_array_less(
        np.abs(test.mean - exact), 4 * np.sqrt(test.variance / test.samples)
    )
    assert test.weak_rate == pytest.approx(1, abs=0.1)
    assert test.cost_rate == pytest.approx(1, abs=0.15)
    assert "kurtosis" in str(test)
    figure = jsa.plot_convergence(test)
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), test.variance[1:])
    plt.close(figure)


@pytest.mark.parametrize(("mesh", "panels"), [(jsa.Uniform(), 2), (jsa.Adaptive(), 3)])
@pytest.mark.study_for("mesh1")
def test_the_path_plot_leaves_out_the_padding(mesh, panels):
    path = jsa.solve(models.drift_blow_up(), KEY, steps=16, mesh=mesh)
    figure = jsa.plot_path(path)
    assert len(figure.axes) == panels
    assert len(figure.axes[0].lines[0].get_xdata()) == path.num_steps + 1
    plt.close(figure)


@pytest.mark.slow
@pytest.mark.parametrize("model", [models.ornstein_uhlenbeck, models.cox_ingersoll_ross])
def test_the_mean_reverting_models(model):
    sde, decay = model(x0=0.5, kappa=2.0, theta=0.2, sigma=0.4), np.exp(-2)
    variance = 0.04 * (1 - decay**2)
    if model is models.cox_ingersoll_ross:
        variance = 0.04 * (decay - decay**2) + 0.008 * (1 - decay) ** 2
    assert_solves(sde, lambda x, args: (x - 0.2 - 0.3 * decay) ** 2, variance, 3e-4)
