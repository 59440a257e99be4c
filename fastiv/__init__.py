"""Fast nonparametric instrumental variables. Only the names in ``__all__`` are public."""

from . import simulate
from ._config import config
from ._errors import FastIVError, FastIVWarning, IdentificationError
from .bases.families import BSpline, Cosine, Indicator, Legendre
from .bounds.chesher_bounds import chesher_bounds
from .bounds.manski_pepper_bounds import manski_pepper_bounds
from .bounds.misspecification_bounds import misspecification_bounds
from .data.arrays import Arrays
from .data.files.read_table import read_table
from .estimators.control_function import control_function
from .estimators.discrete_iv import discrete_iv
from .estimators.functional_iv import functional_iv
from .estimators.ill_posedness import ill_posedness
from .estimators.kernel_iv import kernel_iv
from .estimators.linear_iv import linear_iv
from .estimators.local_sieve_iv import local_sieve_iv
from .estimators.oliva import oliva
from .estimators.partially_linear_iv import partially_linear_iv
from .estimators.quantile_iv import quantile_iv
from .estimators.sieve_iv import sieve_iv
from .estimators.single_index_iv import single_index_iv
from .estimators.transformation_iv import transformation_iv
from .hypotheses.exogeneity_test import exogeneity_test
from .hypotheses.hausman_test import hausman_test
from .hypotheses.no_effect_test import no_effect_test
from .hypotheses.parametric_test import parametric_test
from .hypotheses.validity_test import validity_test

__version__ = "0.1.0"
__all__ = [
    "Arrays",
    "BSpline",
    "Cosine",
    "FastIVError",
    "FastIVWarning",
    "IdentificationError",
    "Indicator",
    "Legendre",
    "chesher_bounds",
    "config",
    "control_function",
    "discrete_iv",
    "exogeneity_test",
    "functional_iv",
    "hausman_test",
    "ill_posedness",
    "kernel_iv",
    "linear_iv",
    "local_sieve_iv",
    "manski_pepper_bounds",
    "misspecification_bounds",
    "no_effect_test",
    "oliva",
    "parametric_test",
    "partially_linear_iv",
    "quantile_iv",
    "read_table",
    "sieve_iv",
    "simulate",
    "single_index_iv",
    "transformation_iv",
    "validity_test",
]
