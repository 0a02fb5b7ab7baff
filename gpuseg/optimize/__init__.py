"""The general methods of He, Xu and Yuan for convex problems with linear constraints."""

from gpuseg.optimize.proximal import L1, Ball, Box, Linear, Quadratic
from gpuseg.optimize.solver import minimize
from gpuseg.optimize.stopping import Result
from gpuseg.optimize.svm import LinearSVM

__all__ = ["L1", "Ball", "Box", "Linear", "LinearSVM", "Quadratic", "Result", "minimize"]
