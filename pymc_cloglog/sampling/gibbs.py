"""The step methods."""

import logging
import multiprocessing
import os
import warnings
from collections.abc import Iterator, Sequence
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
from rich.progress import TextColumn
from rich.table import Column

from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.families.likelihoods.likelihood import FamilyRV
from pymc_cloglog.forests.handle import trees_behind
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling import nuts  # noqa: F401 (it registers)
from pymc_cloglog.sampling.analysis import ModelAnalysis
from pymc_cloglog.sampling.blocks import Point
from pymc_cloglog.sampling.chain import Chain
from pymc_cloglog.sampling.graphs import Factors
from pymc_cloglog.sampling.moves import TUNING_DRAWS
from pymc_cloglog.sampling.moves.free_level import level_priors
from pymc_cloglog.sampling.plan import Plan
from pymc_cloglog.sampling.request import (
    check_request,
    is_quiet,
    model_of,
    require_room_for_trace,
    threads_for_each_chain,
)
from pymc_cloglog.sampling.schedule import Schedule
from pymc_cloglog.trees.prior.rules import share_of_room
from pymc_cloglog.trees.sampler.sweeps import Threads

# Signs that a limit of the model is in the way, judged over a whole chain.

# A warning points past these, at the user's own call.
_LIBRARIES = tuple(f"{p}{os.sep}" for p in (Path(__file__).parents[1], Path(pm.__file__).parent))
_NEARLY_FULL = 0.95


def concerns(chain: Chain) -> Iterator[tuple[str, float]]:
    """Each warning, with a measure that calls for it if its mean over the draws exceeds 1."""
    for forest in chain.forests:
        spec, sampler = forest.spec, forest.sampler
        yield (
            f"The table of trees of {spec.name!r} is nearly full, which stops trees from growing. "
            f"Build the forest with a max_nodes above {spec.max_nodes}.",
            bool(spec.alpha)
            * share_of_room(sampler.grid, spec.header.m, sampler.uses)
            / _NEARLY_FULL,
        )
    for move in chain.moves:
        yield from move.concerns()
    for extension, likelihood in chain.extensions:
        yield from extension.concerns(likelihood)


def announce(message: str) -> SamplerWarning | None:
    """Warn; or from a worker, whose warnings a notebook never shows, hand it to PyMC's log."""
    if multiprocessing.parent_process() is not None:
        return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
    warnings.warn(message, UserWarning, skip_file_prefixes=_LIBRARIES)
    return None


# The step methods.

_log = logging.getLogger("pymc")
_GENERAL_STATS: dict[str, Any] = {"block_accept": (np.float64, []), "block_size": (np.float64, [])}


@dataclass_state
class GibbsState(StepMethodState):
    tune: bool
    draws_left: int
    tunings: dict[str, Any]
    concerns: dict[str, float]


class _Gibbs(BlockedStep):
    """Conjugate updates for some variables of a model, given all the others."""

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
        check_request(model)
        analysis = ModelAnalysis(model)
        rvs = self._variables(analysis, vars)
        point = model.initial_point() if initial_point is None else initial_point
        self.vars, self.sweeps = [model.rvs_to_values[rv] for rv in rvs], sweeps
        forests = [rv for rv in rvs if is_forest(rv)]
        factors = Factors(model, forests)
        self._plan = Plan(analysis, factors, rvs, point, compile_kwargs or {})
        try:
            self._plan.levels = level_priors(analysis, factors, forests)
        except Exception:
            Chain(self._plan, point)  # If the data do not fit the model, this says so more clearly.
            raise
        self.setup_chain(get_random_generator(rng), 0, 0)
        # A trial draw raises what can be raised early, and compiles before the chains fork.
        with np.errstate(all="ignore"):
            self._bound(point).draw(np.random.default_rng(0), point, 1, {}, False)

    def _variables(self, analysis: ModelAnalysis, vars: Any) -> list[Variable]:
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
        self.tune, self.draws_left = tune > 0, draws
        self.tunings: dict[str, Any] = {"sweeps": Schedule(), TUNING_DRAWS: tune}
        self.concerns: dict[str, float] = {}
        self._chain: Chain | None = None  # Bound again, since the data may have been replaced.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_chain": None}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with np.errstate(all="ignore"):  # Blocks check for themselves what must be finite.
            chain = self._bound(point)
            moved = chain.draw(self.rng, point, self._sweeps(chain), self.tunings, self.tune)
        moved = {name: np.asarray(value, point[name].dtype) for name, value in moved.items()}
        stats = self._statistics(chain)
        if self.tune and not self.sweeps:
            self.tunings["sweeps"].observe(chain, stats.get("tree_accept", 1.0))
        return moved, [{"warning": self._notice(chain), **stats}]

    def _bound(self, point: Point) -> Chain:
        if self._chain is None:
            self._chain = Chain(self._plan, point)
            require_room_for_trace(self._chain.forests)
            # A process that is spawned does not see `pm.sample`, so the step remembers.
            self._threads = threads_for_each_chain() or self._threads
            for forest in self._chain.forests:
                forest.sampler.threads = Threads(self._threads)
        return self._chain

    def _sweeps(self, chain: Chain) -> int:
        return self.sweeps or self.tunings["sweeps"].sweeps(chain, self.tune)

    def _statistics(self, chain: Chain) -> dict[str, float]:
        return {}

    def _notice(self, chain: Chain) -> SamplerWarning | None:
        if self.tune:
            return None
        for message, measure in concerns(chain):
            self.concerns[message] = self.concerns.get(message, 0.0) + measure - 1
        self.draws_left -= 1
        due = [message for message, excess in self.concerns.items() if excess > 0]
        return announce("\n".join(due)) if due and self.draws_left == 0 else None

    @classmethod
    def competence(cls, var: Variable, has_grad: bool) -> Competence:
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


class BARTGibbs(_Gibbs):
    """Backfitting for forests, and Gibbs updates for the variables conjugate with them.

    ``pm.sample()`` assigns this step by itself. It also moves other steps' variables along ridges
    that they share with a forest, such as an intercept's.

    Each tree's structure takes Metropolis-Hastings steps with its leaves integrated out. A
    log-gamma leaf of prior ``LogGamma(a, b)`` is then ``LogGamma(a + events, b + exposure)``.

    Parameters
    ----------
    vars : list of variables, optional
        By default every forest, every `LogGamma` variable that is added to a log rate, gamma
        priors on the precision around a forest, and a mixture's default components.
    sweeps : int, optional
        Passes over the trees for each kept draw. Raise it when chains disagree. The default
        is 6 to 53: more for more rows, for a mixture, and if the trees mix slowly in
        tuning. Tuning itself takes fewer, and so does a forest much larger than the defaults.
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
    ``sample_stats`` gains ``tree_accept``, the share of changes to trees that were accepted, and
    ``leaves_per_tree``, both over all the step's forests. On the general path it also gains
    ``block_accept`` and ``block_size``: the share of blocks of trees that were accepted, and the
    trees in a block, each for the forest where it is least.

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
    ...     step = pc.BARTGibbs(sweeps=30)
    ...     idata = pm.sample(step=step)
    >>> step.paths
    {'r': 'conjugate'}
    """

    name = "bart_gibbs"
    takes_forests = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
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

    def _statistics(self, chain: Chain) -> dict[str, float]:
        samplers = [forest.sampler for forest in chain.forests]
        trees, nodes = sum(s.header.m for s in samplers), sum(s.n_nodes for s in samplers)
        accepted, proposed = sum(s.accepted for s in samplers), sum(s.proposed for s in samplers)
        stats = {
            "tree_accept": accepted / max(proposed, 1),
            "leaves_per_tree": (nodes / max(trees, 1) + 1) / 2,
        }
        if chain.general:
            stats["block_accept"] = min(move.accept for move in chain.general)
            stats["block_size"] = min(move.size for move in chain.general)
        return stats

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        headers = {"tree_accept": "Tree accept", "leaves_per_tree": "Leaves"}
        columns = [
            TextColumn(f"{{task.fields[{stat}]:0.2f}}", table_column=Column(header, ratio=1))
            for stat, header in headers.items()
        ]
        return columns, {stat: [0.0] * n_chains for stat in headers}


class TruncatedExponentialGibbs(_Gibbs):
    """The augmentation step alone: conjugate `LogGamma` baselines under any other predictor.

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
        super().__init__(vars, 2, model, initial_point, compile_kwargs, rng)


STEP_METHODS.extend([BARTGibbs, TruncatedExponentialGibbs])
