"""Build PyMC models: add variables to the open one, and make copies and drafts of a whole one."""

import functools
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pymc.initial_point import make_initial_point_expression
from pymc.printing import str_for_dist
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import Constant, Variable, clone_replace

from pymc_cloglog._pymc.graphs import REWRITING, present_shape, present_value
from pymc_cloglog._pymc.records import RecordConstant

# The lists of a pm.Model, each of which holds the variables that have one role in it.
_ROLES = ("data_vars", "free_RVs", "observed_RVs", "deterministics", "potentials")


def as_float(value: Any) -> Variable:
    """Return ``value`` as a float64 tensor.

    Left to itself, PyTensor gives a constant such as 2.0 a narrower type, and rounds its ``exp``.
    """
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        value = pt.stack(value)
    if isinstance(value, Variable):
        return pt.as_tensor(without_dims(value)).astype("float64")
    return pt.constant(np.asarray(value, np.float64), dtype="float64")


def as_observed(values: np.ndarray) -> np.ndarray:
    """Round floats as PyMC rounds observed data under float32, so that equal times stay equal."""
    if values.dtype.kind != "f":
        return values
    return values.astype(pytensor.config.floatX, copy=False).astype(float, copy=False)


def without_dims(value: Any) -> Any:
    """If ``value`` is of ``pymc.dims``, make it a plain tensor, or raise if it has several axes."""
    if not isinstance(value, Variable) or not hasattr(value.type, "dims"):
        return value
    if value.ndim > 1:
        raise TypeError(
            f"A variable of pymc.dims has no order among its dimensions {value.type.dims}. Put the "
            "rows first, and drop the names: x.transpose(rows, ...).values."
        )
    return as_plain(value)


def as_plain(variable: Variable) -> Variable:
    """Return a plain tensor. The axes of a variable of ``pymc.dims`` keep their present order."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def register(name: str, rv: Variable, observed: Any = None, dims: Any = None) -> Variable:
    """Add ``rv`` to the open model, with the shape that it has.

    PyMC's distributions would resize it to ``observed`` or ``dims``, and it could then not follow
    its predictor to new rows.
    """
    if not isinstance(name, str):
        raise TypeError(f"The first argument must be a name, but is {name!r}.")
    model, dims = pm.modelcontext(None), convert_dims(dims)
    if dims is not None and len(dims) == rv.ndim:
        fit_dims(model, name, dict(zip(dims, present_shape(rv), strict=True)))
    rv = model.register_rv(rv, name, observed=observed, dims=dims)
    rv.str_repr = types.MethodType(str_for_dist, rv)
    rv._repr_latex_ = types.MethodType(functools.partial(str_for_dist, formatting="latex"), rv)
    return rv


def fit_dims(model: pm.Model, name: str, lengths: Mapping[str, int]) -> None:
    """Add each dimension that the model lacks, and check the length of each that it has.

    ``lengths`` gives what the variable ``name`` needs. PyMC would notice a wrong length only after
    sampling, when it builds the trace.
    """
    for dim, length in lengths.items():
        if dim not in model.coords:
            model.add_coord(dim, length=length)
        elif (known := int(present_value(model.dim_lengths[dim], dim))) != length:
            raise ValueError(
                f"The dimension {dim!r} has length {known}, but {name!r} needs {length}."
            )


def prior_centres(model: pm.Model) -> dict[Variable, Variable]:
    """Return an expression for each free variable's default initial value, untransformed."""
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs, rvs_to_transforms=model.rvs_to_transforms, initval_strategies={}
    )
    return dict(zip(model.free_RVs, starts, strict=True))


def at_prior_centre(model: pm.Model, expressions: list[Variable]) -> list[Variable]:
    """Return the expressions with each free variable replaced by its `prior_centres`."""
    centres = prior_centres(model) if rvs_in_graph(expressions) else {}
    return clone_replace(expressions, centres, rebuild_strict=False) if centres else expressions


def empty_like(model: pm.Model, name: str = "") -> pm.Model:
    """Return a model with the same ``check_bounds``, no variables, and no parent."""
    return pm.Model(name, model=None, check_bounds=model.check_bounds)


def add_variables(
    target: pm.Model,
    source: pm.Model,
    variables: Iterable[Variable],
    twins: Mapping[Variable, Variable] | None = None,
) -> None:
    """Give ``target`` the dimensions of ``source``, and ``variables`` in the roles they have there.

    If ``twins`` is given, it maps each variable, value variable and dimension's length of
    ``source`` to the one that ``target`` gets in its place. Otherwise the two models share them.
    """

    def twin(variable: Variable) -> Variable:
        return twins[variable] if twins else variable

    for dim, labels in source.coords.items():
        if dim not in target.coords:
            target.add_coord(dim, labels, length=twin(source.dim_lengths[dim]))
    roles = {variable: role for role in _ROLES for variable in getattr(source, role)}
    for variable in variables:
        new = twin(variable)
        new.name = variable.name
        target.add_named_variable(new, source.named_vars_to_dims.get(variable.name))
        if variable in roles:
            getattr(target, roles[variable]).append(new)
        if variable in source.rvs_to_values:
            value, transform = source.rvs_to_values[variable], source.rvs_to_transforms[variable]
            target.create_value_var(
                new, default_transform=None, transform=transform, value_var=twin(value)
            )
        if variable in source.rvs_to_initial_values:
            target.set_initval(new, source.rvs_to_initial_values[variable])


def copied(model: pm.Model) -> pm.Model:
    """Return a deep copy, by pickling. PyMC's own cloning refuses a model with initial values."""
    return cloudpickle.loads(cloudpickle.dumps(model))


def all_or_nothing[**P, R](constructor: Callable[P, R]) -> Callable[P, R]:
    """Run a constructor in a draft of the open model, and keep its variables only if it succeeds.

    A constructor may raise after it has added some variables. If those stayed in the model, the
    user's corrected call would find their names taken, and a leftover prior would be sampled.
    """

    @functools.wraps(constructor)
    def drafted(*args: P.args, **kwargs: P.kwargs) -> R:
        model = pm.modelcontext(None)
        known = model.root.named_vars
        with REWRITING, empty_like(model, model.prefix) as draft:
            add_variables(draft, model.root, known.values())
            result = constructor(*args, **kwargs)
        added = [variable for name, variable in draft.named_vars.items() if name not in known]
        add_variables(model, draft, added)
        return result

    return drafted


def thawed(model: pm.Model) -> pm.Model:
    """Undo PyMC's ``freeze_dims_and_data``: return a copy whose data and dimensions can change.

    If no data are frozen, return the model itself.
    """
    data = [v for v in model.data_vars if not isinstance(v, RecordConstant)]
    if not (frozen := [v for v in data if isinstance(v, Constant)]):
        return model
    frozen += [v for v in model.dim_lengths.values() if isinstance(v, Constant)]
    shared = {v: pytensor.shared(v.data, v.name, borrow=True) for v in frozen}
    named, lengths = list(model.named_vars.values()), list(model.dim_lengths.values())
    old = [*named, *model.rvs_to_values.values(), *lengths]
    # Building every node anew drops the static shapes that the constants gave.
    twins = dict(zip(old, clone_replace(old, shared, rebuild_strict=False), strict=True))
    for rv in model.free_RVs:
        value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
        new = twins[rv]
        new = new if transform is None else transform.forward(new, *new.owner.inputs)
        twins[value] = new.type(value.name)
    copy = empty_like(model)
    add_variables(copy, model, named, twins)
    return copy
