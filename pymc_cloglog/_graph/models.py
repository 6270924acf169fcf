"""Make one PyMC model from the variables of another."""

import functools
import io
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence

import cloudpickle
import pymc as pm
import pytensor
from pytensor.graph import Constant, Variable, clone_replace

from pymc_cloglog._compat.hooks import WatchedConstant
from pymc_cloglog._graph.graphs import REWRITING

_ROLES = ("data_vars", "free_RVs", "observed_RVs", "deterministics", "potentials")


def empty_like(model: pm.Model, name: str = "") -> pm.Model:
    return pm.Model(name, model=None, check_bounds=model.check_bounds)


def add_variables(
    target: pm.Model,
    source: pm.Model,
    variables: Iterable[Variable],
    twins: Mapping[Variable, Variable] | None = None,
) -> None:
    """Give ``target`` the dimensions of ``source``, and ``variables`` in the roles they have there.

    ``twins`` holds what is to stand in for a variable, a value variable or a dimension's length.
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


def copied(model: pm.Model, old: Sequence[object] = (), new: Sequence[object] = ()) -> pm.Model:
    """A deep copy, with each of ``new`` in the place of one of ``old``.

    PyMC's own cloning refuses a model with initial values.
    """
    places, file = {id(x): place for place, x in enumerate(old)}, io.BytesIO()

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, x: object) -> int | None:
            return places.get(id(x))

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return new[place]

    Writer(file).dump(model)
    file.seek(0)
    return Reader(file).load()


def all_or_nothing[**P, R](constructor: Callable[P, R]) -> Callable[P, R]:
    """Run a constructor in a draft of the open model, and keep its variables only if it succeeds.

    Otherwise the corrected call would find its names taken, and a leftover prior would be sampled.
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
    """A copy in which frozen data and dimensions can change again; the model, if it has none."""
    data = [v for v in model.data_vars if not isinstance(v, WatchedConstant)]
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
