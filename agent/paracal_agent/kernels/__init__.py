"""The loops over baselines, where nearly all of an agent's time goes.

`portable` defines them in NumPy. `compiled` has the same functions in C, which is
faster and lets threads run side by side. It is used if a compiler was at hand at installation.
"""

from typing import TYPE_CHECKING

from paracal_agent.kernels.library import is_built

if TYPE_CHECKING or not is_built():
    from paracal_agent.kernels import portable as kernels
else:
    from paracal_agent.kernels import compiled as kernels

__all__ = ["kernels"]
