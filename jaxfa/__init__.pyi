"""The public names. `__init__.py` imports each from here at its first use."""

from . import analysis as analysis, cloning as cloning, exact as exact, feedback as feedback, interface as interface
from .analysis.rate_function import rate_function as rate_function
from .core.varying import Varying as Varying
from .diffusions.model import Diffusion as Diffusion
from .diffusions.particles.built_in import ActiveDiscs as ActiveDiscs, LennardJones as LennardJones
from .diffusions.particles.model import Frame as Frame, Particles as Particles
from .driving import driven as driven
from .errors import (
    FileError as FileError,
    JaxfaError as JaxfaError,
    ModelError as ModelError,
    RunError as RunError,
    SettingError as SettingError,
)
from .estimation import (
    estimate as estimate,
    extend as extend,
    ground_state as ground_state,
    scan as scan,
    trajectory as trajectory,
    transition as transition,
)
from .jumps.controls.domain import DomainPotential as DomainPotential
from .jumps.controls.window import WindowPotential as WindowPotential
from .jumps.models.base import Model as Model
from .jumps.models.chain import Chain as Chain
from .jumps.models.east import East as East, LatticeEast as LatticeEast
from .jumps.models.entropy import entropy_production as entropy_production
from .jumps.models.exclusion import Exclusion as Exclusion, LatticeExclusion as LatticeExclusion
from .jumps.models.fa import FredricksonAndersen as FredricksonAndersen, LatticeFA as LatticeFA
from .jumps.models.hamiltonian import (
    Element as Element,
    Hamiltonian as Hamiltonian,
    Heisenberg as Heisenberg,
    TransverseIsing as TransverseIsing,
)
from .jumps.models.ising import Ising as Ising
from .jumps.models.lattice import Lattice as Lattice, Site as Site
from .jumps.models.local import LatticeModel as LatticeModel, Move as Move
from .jumps.models.ring import RingModel as RingModel
from .jumps.models.zero_range import ZeroRange as ZeroRange
from .merging import merge as merge
from .plotting import (
    plot_diffusion as plot_diffusion,
    plot_particles as plot_particles,
    plot_trajectory as plot_trajectory,
)
from .result import Result as Result, Transition as Transition
from .storage import load as load, save as save, save_trajectory as save_trajectory
from .trajectories import distribution as distribution, finite_time as finite_time
