"""The step methods, which connect our sampler to ``pm.sample``.

A step reads the model once, into a `Plan`. For each chain it binds that plan to the present data,
as a `Chain`, which makes the draws. The step itself keeps what PyMC saves and restores: the random
generator, the results of tuning, and the evidence for warnings.
"""

import logging
import multiprocessing
import os
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import STEP_METHODS
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph import Variable

from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.families.likelihoods.likelihood import FamilyRV
from pymc_cloglog.forests.handle import trees_behind
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling import nuts  # noqa: F401 (It adapts the NUTS beside our step.)
from pymc_cloglog.sampling.analysis import ModelAnalysis
from pymc_cloglog.sampling.blocks import Point
from pymc_cloglog.sampling.chain import Chain
from pymc_cloglog.sampling.graphs import Factors
from pymc_cloglog.sampling.moves import TUNING_DRAWS
from pymc_cloglog.sampling.moves.free_level import level_priors
from pymc_cloglog.sampling.plan import Plan
from pymc_cloglog.sampling.refusals import check_model, require_memory_for_trace
from pymc_cloglog.sampling.request import is_quiet, model_of, threads_for_each_chain
from pymc_cloglog.sampling.schedule import Schedule
from pymc_cloglog.trees.prior.rules import share_of_capacity
from pymc_cloglog.trees.sampler.sweeps import Threads

_log = logging.getLogger("pymc")
# A warning skips the frames in these folders, so that it points at the user's own call.
_LIBRARIES = tuple(f"{p}{os.sep}" for p in (Path(__file__).parents[1], Path(pm.__file__).parent))
_NEARLY_FULL = 0.95  # the share of a table of trees in use, above which the user is warned
# The extra statistics of a step that has a forest on the general path.
_GENERAL_STATS: dict[str, Any] = {"block_accept": (np.float64, []), "block_size": (np.float64, [])}
# A step that is built while this is set takes at least so many sweeps in a kept draw, unless it is
# given `sweeps`. `pc.extend` sets it to the earlier run's, since its own short tuning sees less of
# the slow mixing, and would choose too few.
EARLIER_SWEEPS = ContextVar("earlier_sweeps", default=0)


@dataclass_state
class GibbsState(StepMethodState):
    """The attributes of a step that PyMC saves, and restores to start or resume a chain."""

    tune: bool
    is_new: bool  # whether the chain has yet to make its first draw
    draws_left: int  # of the kept draws
    tunings: dict[str, Any]  # what the schedule of sweeps and each move have learned in tuning
    concerns: dict[str, float]  # by warning, the sum over kept draws of (its measure - 1)


class _Gibbs(BlockedStep):
    """The base of both steps: it updates some variables of a model, given all the others."""

    _state_class = GibbsState
    takes_forests: bool
    _threads = 1

    def __init__(
        self,
        vars: Any,
        sweeps: int | None,
        model: pm.Model | None,
        initial_point: Point | None,
        compile_kwargs: dict[str, Any] | None,
        rng: Any,
    ) -> None:
        model = pm.modelcontext(model)
        check_model(model)
        analysis = ModelAnalysis(model)
        rvs = self._variables(analysis, vars)
        point = model.initial_point() if initial_point is None else initial_point
        self.vars, self.sweeps = [model.rvs_to_values[rv] for rv in rvs], sweeps
        self.fewest_sweeps = EARLIER_SWEEPS.get()  # in a kept draw, unless `sweeps` is given
        forests = [rv for rv in rvs if is_forest(rv)]
        factors = Factors(model, forests)
        self._plan = Plan(analysis, factors, rvs, point, compile_kwargs or {})
        try:
            self._plan.levels = level_priors(analysis, factors, forests)
        except Exception:
            Chain(self._plan, point)  # If the data do not fit the model, this says so more clearly.
            raise
        self.setup_chain(get_random_generator(rng), 0, 0)
        # A trial draw raises errors early, and compiles the kernels once, before the chains fork.
        with np.errstate(all="ignore"):
            self._current_chain(point).draw(np.random.default_rng(0), point, 1, {}, False)

    def _variables(self, analysis: ModelAnalysis, vars: Any) -> list[Variable]:
        """Return the random variables that ``vars`` names, or by default all that suit the step."""
        model, step = analysis.model, type(self).__name__
        if vars is None:
            rvs = [rv for rv in model.free_RVs if analysis.claims(rv)]
            rvs = [rv for rv in rvs if self.takes_forests or not is_forest(rv)]
        else:
            given = list(vars) if isinstance(vars, Sequence) else [vars]
            given = [rv for variable in given for rv in trees_behind(variable)]
            values = get_value_vars_from_user_vars(given, model)
            rvs = [model.values_to_rvs[value] for value in values]
        if not rvs:
            raise ValueError(f"The model has no variable that {step} can sample.")
        if not self.takes_forests and any(map(is_forest, rvs)):
            raise ValueError(f"{step} samples no forests. Use BARTGibbs.")
        return rvs

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self.is_new, self.draws_left = tune > 0, True, draws
        self.tunings: dict[str, Any] = {"sweeps": Schedule(), TUNING_DRAWS: tune}
        self.concerns: dict[str, float] = {}
        # The plan is bound anew for each chain, since the data may have been replaced.
        self._chain: Chain | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the bound chain. A worker process binds its own."""
        return vars(self) | {"_chain": None}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw. Return the new point, and the draw's statistics."""
        with np.errstate(all="ignore"):  # Blocks check for themselves what must be finite.
            chain = self._current_chain(point)
            if self.is_new and any(f.sampler.n_nodes > f.spec.header.m for f in chain.forests):
                self.tunings[TUNING_DRAWS] = 0
            self.is_new = False
            sweeps = self._sweeps(chain)
            moved = chain.draw(self.rng, point, sweeps, self.tunings, self.tune)
        moved = {name: np.asarray(value, point[name].dtype) for name, value in moved.items()}
        stats = self._statistics(chain, sweeps)
        if self.tune and not self.sweeps:
            self.tunings["sweeps"].observe(chain, stats.get("tree_accept", 1.0))
        return moved, [{"warning": self._final_warning(chain), **stats}]

    def _current_chain(self, point: Point) -> Chain:
        """Return the plan as bound to the present data. A chain's first draw binds it."""
        if self._chain is None:
            self._chain = Chain(self._plan, point)
            require_memory_for_trace(self._chain.forests)
            # A spawned worker cannot see the call of `pm.sample`, so the step keeps the number.
            self._threads = threads_for_each_chain() or self._threads
            for forest in self._chain.forests:
                forest.sampler.threads = Threads(self._threads)
        return self._chain

    def _sweeps(self, chain: Chain) -> int:
        least = 0 if self.tune else self.fewest_sweeps
        return self.sweeps or max(self.tunings["sweeps"].sweeps(chain, self.tune), least)

    def _statistics(self, chain: Chain, sweeps: int) -> dict[str, float]:
        return {}

    def _final_warning(self, chain: Chain) -> SamplerWarning | None:
        """Add this draw to the evidence for each warning. At the last draw, give those due."""
        if self.tune:
            return None
        for message, measure in _concerns(chain):
            self.concerns[message] = self.concerns.get(message, 0.0) + measure - 1
        self.draws_left -= 1
        due = [message for message, excess in self.concerns.items() if excess > 0]
        return _announce("\n".join(due)) if due and self.draws_left == 0 else None

    @classmethod
    def competence(cls, var: Variable, has_grad: bool) -> Competence:
        """Claim the forests and the conjugate variables, in a model that uses this package.

        `BARTGibbs` takes them if the model has a forest, and otherwise `TruncatedExponentialGibbs`.
        """
        if is_forest(var):
            return Competence.IDEAL if cls.takes_forests else Competence.INCOMPATIBLE
        model = model_of(var)
        if model is None or not any(map(_is_ours, model.basic_RVs)):
            return Competence.INCOMPATIBLE
        analysis = ModelAnalysis(model)
        suits = bool(analysis.forests) == cls.takes_forests and analysis.claims(var)
        return Competence.IDEAL if suits else Competence.INCOMPATIBLE


def _is_ours(rv: Variable) -> bool:
    return isinstance(rv.owner.op, FamilyRV) or is_forest(rv)


def _concerns(chain: Chain) -> Iterator[tuple[str, float]]:
    """Yield each warning that a chain might need, with a measure of that need at this draw.

    The warning is given if the mean of its measure over the kept draws exceeds 1.
    """
    for forest in chain.forests:
        spec, sampler = forest.spec, forest.sampler
        # With alpha=0 no tree ever splits, so a full table does no harm.
        fullness = (
            share_of_capacity(sampler.grid, spec.header.m, sampler.uses) if spec.alpha else 0.0
        )
        yield (
            f"The table of trees of {spec.name!r} is nearly full, which stops trees from growing. "
            f"Build the forest with a max_nodes above {spec.max_nodes}.",
            fullness / _NEARLY_FULL,
        )
    for move in chain.moves:
        yield from move.concerns()
    for extension, likelihood in chain.extensions:
        yield from extension.concerns(likelihood)


def _announce(message: str) -> SamplerWarning | None:
    """Give a warning, or in a worker process return it for PyMC to log.

    A notebook never shows the warnings of a worker.
    """
    if multiprocessing.parent_process() is not None:
        return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
    warnings.warn(message, UserWarning, skip_file_prefixes=_LIBRARIES)
    return None


class BARTGibbs(_Gibbs):
    """Backfitting for forests, and Gibbs updates for the variables conjugate with them.

    ``pm.sample()`` assigns this step by itself. Where another step's variable trades against a
    forest, as an intercept does against the forest's level, this step also moves the two together.

    Each tree's structure takes Metropolis-Hastings steps with its leaves integrated out. A
    log-gamma leaf of prior ``LogGamma(a, b)`` is then ``LogGamma(a + events, b + exposure)``.

    Parameters
    ----------
    vars : list of variables, optional
        By default every forest, every `LogGamma` variable that is added to a log rate, gamma
        priors on the precision around a forest, and a mixture's default components.
    sweeps : int, optional
        The number of passes over the trees for each kept draw. Raise it when chains disagree. The
        default is between 2 and 60. It is higher for more rows, for a mixture, and if the trees mix
        slowly in tuning. It is lower during tuning, and for a larger forest.
    model : pm.Model, optional
        By default the model on the context stack.
    initial_point : dict, optional
        Values of the model's variables, from which the step takes their shapes.
    compile_kwargs : dict, optional
        Options for PyTensor's compiler.
    rng : int or numpy.random.Generator, optional
        The source of random numbers. ``pm.sample`` replaces it for each chain.

    Attributes
    ----------
    paths : dict of str
        For each forest, "conjugate", or "general" if its trees need a Metropolis-Hastings test.

    Notes
    -----
    ``sample_stats`` gains each draw's ``sweeps``. It gains ``tree_accept``, the share of changes to
    trees that were accepted, and ``leaves_per_tree``, both over all the step's forests. On the
    general path it also gains ``block_accept``, the share of blocks of trees that were accepted,
    and ``block_size``, the number of trees in a block. With several such forests, each of those is
    the least among them.

    References
    ----------
    Alam and Linero (2025). A unified Bayesian nonparametric framework for ordinal, survival, and
    density regression using the complementary log-log link. arXiv 2502.00606.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     step = pc.BARTGibbs(sweeps=10)
    ...     idata = pm.sample(step=step)
    >>> step.paths
    {'r': 'conjugate'}
    """

    name = "bart_gibbs"
    takes_forests = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "sweeps": (np.int64, []),
        "tree_accept": (np.float64, []),
        "leaves_per_tree": (np.float64, []),
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Any = None,
        sweeps: int | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        if sweeps is not None:
            require_count("sweeps", sweeps, 1)
        super().__init__(vars, sweeps, model, initial_point, compile_kwargs, rng)
        self.paths = {name: path.name for name, path in self._plan.paths.items()}
        for name, path in self._plan.paths.items():
            if path.name == "general" and not is_quiet():
                _log.info("%r takes the general path: %s.", name, path.reason)
        if self._plan.densities:
            stats = self.stats_dtypes_shapes | _GENERAL_STATS
            self.stats_dtypes_shapes = stats  # type: ignore[misc]
            self.stats_dtypes = [{name: dtype for name, (dtype, _) in stats.items()}]

    def _statistics(self, chain: Chain, sweeps: int) -> dict[str, float]:
        samplers = [forest.sampler for forest in chain.forests]
        trees, nodes = sum(s.header.m for s in samplers), sum(s.n_nodes for s in samplers)
        accepted, proposed = sum(s.accepted for s in samplers), sum(s.proposed for s in samplers)
        stats = {
            "sweeps": sweeps,
            "tree_accept": accepted / max(proposed, 1),
            # A binary tree of n nodes has (n + 1) / 2 leaves.
            "leaves_per_tree": (nodes / max(trees, 1) + 1) / 2,
        }
        if chain.general:
            stats["block_accept"] = min(move.accept for move in chain.general)
            stats["block_size"] = min(move.size for move in chain.general)
        return stats


class TruncatedExponentialGibbs(_Gibbs):
    """Gibbs updates for conjugate `LogGamma` baselines, in a model without our forests.

    ``pm.sample()`` assigns it in models without a forest of this package, such as those with a
    linear term, a Gaussian process or a ``pymc_bart.BART``.

    It draws each event's time within its stage from a truncated exponential. Given those, a
    baseline of prior ``LogGamma(a, b)`` is ``LogGamma(a + events, b + exposure)``.

    Parameters
    ----------
    vars : list of variables, optional
        By default every `LogGamma` variable that is added to a log rate, and a mixture's default
        components.
    model : pm.Model, optional
        By default the model on the context stack.
    initial_point : dict, optional
        Values of the model's variables, from which the step takes their shapes.
    compile_kwargs : dict, optional
        Options for PyTensor's compiler.
    rng : int or numpy.random.Generator, optional
        The source of random numbers. ``pm.sample`` replaces it for each chain.

    References
    ----------
    Alam and Linero (2025). A unified Bayesian nonparametric framework for ordinal, survival, and
    density regression using the complementary log-log link. arXiv 2502.00606.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pc.Ordinal("y", 0.0, observed=[0, 1, 1, 2])
    ...     idata = pm.sample(step=pc.TruncatedExponentialGibbs())
    >>> idata.posterior["y_gamma"].shape[-1]
    2
    """

    name = "truncated_exponential_gibbs"
    takes_forests = False
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"warning": (SamplerWarning, None)}

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        sweeps = 2  # With no trees, this is how often a draw updates each block.
        super().__init__(vars, sweeps, model, initial_point, compile_kwargs, rng)


STEP_METHODS.extend([BARTGibbs, TruncatedExponentialGibbs])
