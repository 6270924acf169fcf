"""Give the API reference each public docstring with its shared parameters added."""

import griffe

import pymc_cloglog
import pymc_cloglog.estimators

PUBLIC = [
    getattr(module, name)
    for module in (pymc_cloglog, pymc_cloglog.estimators)
    for name in module.__all__
]
DOCSTRINGS = {f"{public.__module__}.{public.__name__}": public.__doc__ for public in PUBLIC}


class WholeDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring and obj.path in DOCSTRINGS:
            obj.docstring.value = DOCSTRINGS[obj.path]
