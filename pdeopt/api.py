"""The public names, which the package loads when the first of them is used."""

import pdeopt.topology as topology
from pdeopt.composite.coupling.coupled import Coupled
from pdeopt.composite.coupling.parameters import FreeForm, Parameters
from pdeopt.composite.coupling.wiring import Coupling
from pdeopt.composite.scenarios.scenarios import Scenarios
from pdeopt.core.checks.taylor import taylor_test
from pdeopt.core.errors import ConvergenceWarning, ProblemError, StateSolveError
from pdeopt.core.model import Hessian, Linearization, Model
from pdeopt.core.own.from_scipy import from_scipy
from pdeopt.core.reduced import ReducedFunctional
from pdeopt.driver.result import Result, Status
from pdeopt.fem.functionals import Integral, Pointwise, exp, log
from pdeopt.fem.marked import make_part
from pdeopt.fem.problem import Problem
from pdeopt.io.export.write import write_mesh, write_stl
from pdeopt.io.mesh.read import read_mesh
from pdeopt.io.mesh.remeshing import refine
from pdeopt.methods.auglag import AugLag
from pdeopt.methods.homotopy import Homotopy
from pdeopt.methods.ipopt import Ipopt
from pdeopt.methods.lbfgs import Lbfgs
from pdeopt.methods.mma import Mma
from pdeopt.methods.rom import Rom
from pdeopt.methods.rsnk import Rsnk
from pdeopt.methods.sqp import Sqp
from pdeopt.methods.tron import Tron
from pdeopt.run.check.checking import check
from pdeopt.run.loading import load
from pdeopt.shape.free_shape import FreeShape
from pdeopt.solve import minimize
from pdeopt.stages import continuation

__all__ = [
    "AugLag",
    "ConvergenceWarning",
    "Coupled",
    "Coupling",
    "FreeForm",
    "FreeShape",
    "Hessian",
    "Homotopy",
    "Integral",
    "Ipopt",
    "Lbfgs",
    "Linearization",
    "Mma",
    "Model",
    "Parameters",
    "Pointwise",
    "Problem",
    "ProblemError",
    "ReducedFunctional",
    "Result",
    "Rom",
    "Rsnk",
    "Scenarios",
    "Sqp",
    "StateSolveError",
    "Status",
    "Tron",
    "check",
    "continuation",
    "exp",
    "from_scipy",
    "load",
    "log",
    "make_part",
    "minimize",
    "read_mesh",
    "refine",
    "taylor_test",
    "topology",
    "write_mesh",
    "write_stl",
]
