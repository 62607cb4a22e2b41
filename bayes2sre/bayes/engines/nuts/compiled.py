"""The PyMC model's log-density as machine code that is kept between runs.

Each structure is compiled once, from the PyMC graph, into a C callback that reads the data and the priors'
parameters from a buffer. numba caches the callback beside a small generated module, so a later run, on any data,
loads it without importing PyMC at all.
"""

from __future__ import annotations

import atexit
import hashlib
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba import types

from bayes2sre.bayes.engines.nuts.buffers import FIRST_INPUT
from bayes2sre.bayes.engines.nuts.pilot import RESCALINGS
from bayes2sre.bayes.model.parts.part import Part, Values, Variable
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.kernels.choice import choose_kernel
from bayes2sre.core.kernels.jit import KERNELS_KEY, callback, require_jit, source_key
from bayes2sre.errors import DataError
from bayes2sre.files import cache_folder, write_text
from bayes2sre.text.advice import stderr_is_terminal

_VECTOR = types.CPointer(types.double)
_LOGP = types.int64(types.uint64, _VECTOR, _VECTOR, _VECTOR, types.voidptr)
_EXPAND = types.int64(types.uint64, types.uint64, _VECTOR, _VECTOR, types.voidptr)

_TEMPLATE = """\
from numpy import int64, nan

from bayes2sre.bayes.engines.nuts.buffers import enter, integers, leave, matrix, put, scalar, span, vector


def log_density(size, position, gradient, value, buffer):
    value[0] = nan
    move, x, slope = enter(position, buffer)
    result = graph({arguments})
{gradients}
    return leave(result[0], slope, move, value, gradient, buffer)


def expand(size, expanded, position, out, buffer):
    for i in range(size):
        out[i] = position[i]
    return 0
"""
_GRAPH_SOURCES = (
    "bayes/model/parts",
    "bayes/model/description.py",
    "bayes/model/priors.py",
    "bayes/model/problem.py",
    "bayes/pymc",
    "bayes/engines/nuts",
    "core/steps.py",
)
"""The source files that shape the graph, besides the kernels. An edit to any of them compiles every model again."""
_loaded: dict[str, tuple[Any, Any]] = {}


def callbacks(problem: Problem, inputs: dict[str, np.ndarray]) -> tuple[Any, Any]:
    """Load or compile nutpie's two callbacks: the log density with its gradient, and what to store of a draw."""
    source = _source(problem, inputs)
    # Problems with the same parts, variables and inputs have the same graph.
    parts = [type(part).__name__ for part in problem.description.parts]
    variables = [(variable.name, variable.prior.form) for variable in problem.variables]
    # Vectors of several forms are joined in an order that is part of the graph.
    description = problem.description
    joined: list[Part] = [description.between, description.scale, description.levels]
    if description.levels.priors:
        joined.append(description.mean)
    forms_by_part = [[prior.form for prior in part.priors.values()] for part in joined]
    orders = [forms for forms in forms_by_part if len(set(forms)) > 1]
    structure = (
        parts,
        choose_kernel(problem.steps).name,
        variables,
        list(inputs),
        orders,
        len(description.between.priors),
    )
    name = "model_" + hashlib.sha256(repr((structure, source, _build_key())).encode()).hexdigest()[:24]
    if name not in _loaded:
        try:
            _loaded[name] = _load(cache_folder("models") / name, source, problem, inputs)
        except (OSError, DataError):  # The cache cannot be written to.
            folder = Path(tempfile.mkdtemp(prefix="bayes2sre-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            _loaded[name] = _load(folder / name, source, problem, inputs)
    return _loaded[name]


@cache
def _build_key() -> tuple[Any, ...]:
    """The versions of the source and of the libraries on which compiled code depends."""
    files = source_key(*(Path(__file__).parents[3] / source for source in _GRAPH_SOURCES))
    return files, KERNELS_KEY, sys.version, *map(version, ("pymc", "pytensor", "numba", "numpy", "scipy"))


def _source(problem: Problem, inputs: dict[str, np.ndarray]) -> str:
    """Write the module that passes the variables and the inputs from the buffer to the compiled graph."""
    # Casting each index keeps numba from compiling a helper once for every literal.
    arguments, gradients = [], []
    for i, variable in enumerate(problem.variables):
        values = f"span(x, buffer, int64({i}))"
        arguments.append(values if variable.size else f"scalar({values})")
        target, result = f"span(slope, buffer, int64({i}))", f"result[{i + 1}]"
        gradients.append(f"    put({target}, {result})" if variable.size else f"    {target}[0] = {result}.item()")
    for i, array in enumerate(inputs.values(), FIRST_INPUT):
        reader = "matrix" if array.ndim == 2 else "vector"
        if array.dtype == np.int64:
            reader = "integers"
        values = f"{reader}(buffer, int64({i}))"
        arguments.append(values if array.ndim else f"scalar({values})")
    return _TEMPLATE.format(arguments=", ".join(arguments), gradients="\n".join(gradients))


def _load(folder: Path, source: str, problem: Problem, inputs: dict[str, np.ndarray]) -> tuple[Any, Any]:
    """Load the callbacks from numba's cache in this folder, and compile them first if they are not there."""
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    path = folder / f"{folder.name}.py"
    if not path.is_file() or path.read_bytes() != source.encode():
        write_text(path, source)
    module: Any = ModuleType(folder.name)
    module.__file__, sys.modules[folder.name] = str(path), module
    exec(compile(source, path, "exec"), vars(module))  # An import would trust a .pyc file, which may be damaged.

    def build() -> tuple[Any, Any]:
        return callback(module.log_density, _LOGP), callback(module.expand, _EXPAND)

    with suppress(numba.TypingError):  # Nothing usable is cached, and `graph` is not yet defined.
        return build()
    require_jit("The NUTS sampler's model")
    if stderr_is_terminal():
        print("Compiling this kind of model, which happens only once...", file=sys.stderr)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        warnings.filterwarnings("ignore", "Loop fusion failed")
        module.graph = _compile_graph(problem, inputs)
        return build()


def _compile_graph(problem: Problem, inputs: dict[str, np.ndarray]) -> Any:
    """Build the PyMC model, and turn its log density and gradient into a numba function of variables and inputs."""
    from bayes2sre.bayes.pymc.compat import graph_settings
    from bayes2sre.bayes.pymc.distributions import pm
    from bayes2sre.bayes.pymc.model import add_variables, from_prior, observe
    from bayes2sre.bayes.pymc.ops import Columns

    import pytensor  # isort: skip

    def create(variable: Variable, values: Values) -> Any:
        if (rescaling := RESCALINGS.get(variable.name)) is None:
            return from_prior(variable, values)
        pt = pytensor.tensor
        mean, sd = rescaling.mean_and_sd(problem.description, values, pt)
        real = (pm.Flat(variable.name, shape=(mean + sd).shape) - mean) / sd
        pm.Potential(f"{variable.name}_prior", rescaling.log_density(real, values, pt) - pt.log(sd))
        return rescaling.value(real, values, pt)

    # The whole callback is cached here, so PyTensor's cache of its parts would only add compile time.
    uncached = pytensor.config.change_flags(numba__cache=False)
    with graph_settings(), uncached, pm.Model(model=None, check_bounds=False) as model:
        shared = {name: pytensor.shared(values, name=name) for name, values in inputs.items()}
        variables = add_variables(
            problem, {name: Columns(x) if x.ndim == 2 else x for name, x in shared.items()}, create
        )
        observe(problem, variables, problem.description.mean.value(variables, pytensor.tensor))
        values = [model.rvs_to_values[model[variable.name]] for variable in problem.variables]
        explicit = {variable: variable.type() for variable in shared.values()}
        logp = pytensor.graph.clone_replace(model.logp(), explicit)
        logp = pytensor.graph.rewrite_graph(logp, include=("local_remove_check_parameter", "canonicalize", "stabilize"))
        outputs = [logp, *pytensor.grad(logp, values)]
        function = pm.compile([*values, *explicit.values()], outputs, mode="NUMBA", on_unused_input="ignore")
    return numba.njit(function.vm.jit_fn.py_func, no_cpython_wrapper=True, no_cfunc_wrapper=True)
