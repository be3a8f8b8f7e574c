"""Differentiable Kalman filtering for ODE models whose measurements are censored."""

from ._base.errors import InputError, SolverError
from ._description.covariates import Power, Shift
from ._description.data import Data
from ._description.doses import Dose
from ._description.estimate import Estimate
from ._description.layout import Values
from ._description.model import Model, parameter
from ._description.results import Result, Simulation
from ._description.scales import Identity, Log, Log10, Logit, Tangent
from ._description.system import Prior, System
from ._description.treatment import Steps
from ._discovery.discovery import Discovery
from ._discovery.library import Functions, Polynomial
from ._discovery.sparse_model import SparseModel
from ._fitting.fit_result import Fit, Profile
from ._gaussian.box import truncated_moments
from ._gaussian.censoring import Drop, Joint, Substitute, Window
from ._gaussian.mixture import Mixture
from ._methods.extended import EKF
from ._methods.sampling import EnKF, ParticleFilter
from ._methods.sigma import GHF, UKF
from ._readers import read
from ._recursions.adaptive import Adaptive
from ._sampling.draws import Draws
from ._verbs.discover import discover
from ._verbs.filter import filter
from ._verbs.fit import fit
from ._verbs.forecast import forecast
from ._verbs.online import Online
from ._verbs.sample import sample
from ._verbs.simulate import simulate
from ._verbs.smooth import smooth

# isort: split
from . import models  # last, since the built-in models are written against the names above

__all__ = [
    "Adaptive",
    "Data",
    "Discovery",
    "Dose",
    "Draws",
    "Drop",
    "EKF",
    "EnKF",
    "Estimate",
    "Fit",
    "Functions",
    "GHF",
    "Identity",
    "InputError",
    "Joint",
    "Log",
    "Log10",
    "Logit",
    "Mixture",
    "Model",
    "Online",
    "ParticleFilter",
    "Polynomial",
    "Power",
    "Prior",
    "Profile",
    "Result",
    "Shift",
    "Simulation",
    "SolverError",
    "SparseModel",
    "Steps",
    "Substitute",
    "System",
    "Tangent",
    "UKF",
    "Values",
    "Window",
    "discover",
    "filter",
    "fit",
    "forecast",
    "models",
    "parameter",
    "read",
    "sample",
    "simulate",
    "smooth",
    "truncated_moments",
]
