"""Expectations of stochastic differential equations, and their gradients, to a tolerance."""

from . import models
from ._model.roots import safe_sqrt
from ._model.sde import SDE
from ._multilevel.calibrate import Calibration, calibrate
from ._multilevel.estimate import estimate
from ._multilevel.expectation import expectation
from ._multilevel.plan import Plan, RandomizedPlan
from ._multilevel.result import ConvergenceError, Estimate, Level, LevelTable
from ._multilevel.sample import LevelSample, sample_level
from ._multilevel.storage import load, save
from ._multilevel.tuning import Tuning, paper_settings
from ._observables.barrier import Barrier, ExitTime
from ._observables.digital import Digital
from ._observables.functional import At, Integral, Maximum, Minimum, PathFunctional
from ._paths.options import Adaptive, Uniform
from ._paths.solution import Solution
from ._paths.solve import solve
from ._reports.convergence import ConvergenceTest, convergence_test
from ._reports.plots import plot_convergence, plot_path
from ._schemes.euler import Euler, GuardedEuler, TamedEuler
from ._schemes.milstein import Milstein
from ._schemes.platen import Platen

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Adaptive",
    "At",
    "Barrier",
    "Calibration",
    "ConvergenceError",
    "ConvergenceTest",
    "Digital",
    "Estimate",
    "Euler",
    "ExitTime",
    "GuardedEuler",
    "Integral",
    "Level",
    "LevelSample",
    "LevelTable",
    "Maximum",
    "Milstein",
    "Minimum",
    "PathFunctional",
    "Plan",
    "Platen",
    "RandomizedPlan",
    "Solution",
    "TamedEuler",
    "Tuning",
    "Uniform",
    "calibrate",
    "convergence_test",
    "estimate",
    "expectation",
    "load",
    "models",
    "paper_settings",
    "plot_convergence",
    "plot_path",
    "safe_sqrt",
    "sample_level",
    "save",
    "solve",
]
