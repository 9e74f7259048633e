"""Linear equations whose coefficients follow a factor: a Markov chain, or a diffusion."""

from ._factor import FactorMotion, factor_model
from ._model import CarriedCost, Frozen, Modulated
from ._regimes import regime_model
