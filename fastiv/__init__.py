from ._config import config
from ._errors import FastIVError, FastIVWarning, IdentificationError
from .bases.families import BSpline, Cosine, Indicator, Legendre
from .data.arrays import Arrays
from .estimators.sieve_iv import sieve_iv
