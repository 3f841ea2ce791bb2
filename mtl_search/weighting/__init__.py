"""Loss-weighting methods. Each is a module from a vector of task losses to the scalar to minimise."""

from mtl_search.weighting.base import Weighting
from mtl_search.weighting.dwa import DWA
from mtl_search.weighting.ew import EW
from mtl_search.weighting.gls import GLS
from mtl_search.weighting.imtl_l import IMTLL
from mtl_search.weighting.registry import create
from mtl_search.weighting.rlw import RLW
from mtl_search.weighting.scalarization import Scalarization
from mtl_search.weighting.uw import UW
from mtl_search.weighting.uw_o import UWO
from mtl_search.weighting.uw_so import UWSO

__all__ = ["DWA", "EW", "GLS", "IMTLL", "RLW", "UW", "UWO", "UWSO", "Scalarization", "Weighting", "create"]
