"""Fast nonparametric instrumental variables. Only the names in ``__all__`` are public."""

from . import simulate
from ._config import config
from ._errors import FastIVError, FastIVWarning, IdentificationError
from .bases.families import BSpline, Cosine, Indicator, Legendre
from .bounds.chesher_bounds import chesher_bounds
from .bounds.manski_pepper_bounds import manski_pepper_bounds
from .bounds.misspecification_bounds import misspecification_bounds
from .estimators.kernel.functional_iv import functional_iv
from .estimators.kernel.kernel_iv import kernel_iv
from .estimators.kernel.partially_linear.partially_linear_iv import partially_linear_iv
from .estimators.linear.discrete_iv import discrete_iv
from .estimators.linear.linear_iv import linear_iv
from .estimators.linear.oliva import oliva
from .estimators.series.control_function.control_function import control_function
from .estimators.series.ill_posedness import ill_posedness
from .estimators.series.index.single_index_iv import single_index_iv
from .estimators.series.local.local_sieve_iv import local_sieve_iv
from .estimators.series.quantile.duration_iv import duration_iv
from .estimators.series.quantile.quantile_iv import quantile_iv
from .estimators.series.reduced_form.reduced_form import reduced_form
from .estimators.series.sieve_iv import sieve_iv
from .estimators.series.smooth_iv import smooth_iv
from .estimators.series.transformation.transformation_iv import transformation_iv
from .estimators.series.treatment.marginal_treatment_effect import marginal_treatment_effect
from .hypotheses.exogeneity_test import exogeneity_test
from .hypotheses.hausman_test import hausman_test
from .hypotheses.no_effect_test import no_effect_test
from .hypotheses.parametric_test import parametric_test
from .hypotheses.shape_test import shape_test
from .hypotheses.validity_test import validity_test
from .sources.arrays import Arrays
from .sources.files.read_table import read_table

__version__ = "0.10.0"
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
    "duration_iv",
    "exogeneity_test",
    "functional_iv",
    "hausman_test",
    "ill_posedness",
    "kernel_iv",
    "linear_iv",
    "local_sieve_iv",
    "manski_pepper_bounds",
    "marginal_treatment_effect",
    "misspecification_bounds",
    "no_effect_test",
    "oliva",
    "parametric_test",
    "partially_linear_iv",
    "quantile_iv",
    "read_table",
    "reduced_form",
    "shape_test",
    "sieve_iv",
    "simulate",
    "single_index_iv",
    "smooth_iv",
    "transformation_iv",
    "validity_test",
]
