"""numba options shared by every kernel, and a disk cache that cannot go stale.

numba checks only the file that defines a cached function, so it would keep old code when a
helper inlined from another file changes. Here the cache folder is named after a digest of the
defining module and of every module of the project that it imports, directly or not.
"""

import functools
import hashlib
import importlib.util
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import config as numba_config

from .cache import CheckedCache
from .pipelines import KernelCompiler, StepCompiler, UnaliasedCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_INLINED: dict[str, Any] = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "_nrt": False,
    "pipeline_class": StepCompiler,
}
_CALLS_BEFORE_BINDING = 200
_RELATIVE_IMPORT = re.compile(r"^from (\.[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(function: Function) -> Function:
    """Compile on first call, with the GIL released, and cache the result on disk."""
    return _cached(function)


def kernel(function: Function) -> Function:
    """Like `compiled`, for a hot loop: it counts no references and cannot allocate."""
    return _cached(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a step that is inlined into its compiled callers. It cannot allocate."""
    return cast(Function, numba.njit(**_OPTIONS, **_INLINED)(function))


def outlined(function: Function, are_arguments_apart: bool = False) -> Function:
    """Like `inlined`, for a hot loop that is better off with the registers to itself.

    If it is told that no two arguments overlap, it loads what does not change only once.
    """
    compiler = UnaliasedCompiler if are_arguments_apart else StepCompiler
    options = _OPTIONS | _INLINED | {"forceinline": False, "pipeline_class": compiler}
    return cast(Function, numba.njit(**options)(function))


def vectorised(function: Function) -> Function:
    """Like `inlined`, but sums may be reordered so that they run in lanes. It must meet no NaN."""
    options: dict[str, Any] = {**_OPTIONS, **_INLINED, "fastmath": True}
    return cast(Function, numba.njit(**options)(function))


def in_python(step: Function) -> Function:
    """An `inlined` step as it was written, for a rare call from Python."""
    return cast(Any, step).py_func


def bound(dispatcher: Any, *leading: Any) -> Callable[..., Any]:
    """A kernel with its first arguments filled in, for a caller whose types never change.

    numba works out the types at every call, which takes longer than a short kernel. After enough
    calls to repay it, this looks the kernel up once, and nothing checks the later calls.
    """
    calls = 0

    def count(*arguments: Any) -> Any:
        nonlocal calls
        calls += 1
        if calls == _CALLS_BEFORE_BINDING:
            entry = dispatcher.compile(tuple(map(dispatcher.typeof_pyval, arguments)))
            # The caller's own object is repointed, so that no Python frame is left in between.
            cast(Any, call).__setstate__((entry, leading, None, None))
        return dispatcher(*arguments)

    call = functools.partial(count, *leading)
    return call


def _cached(function: Function, **options: Any) -> Function:
    dispatcher: Any = numba.njit(**options, **_OPTIONS, pipeline_class=KernelCompiler)(function)
    root = _cache_root()
    if root is None:
        return dispatcher
    config: Any = numba_config
    previous = config.CACHE_DIR
    config.CACHE_DIR = str(root / _digest(function.__module__))
    try:
        dispatcher._cache = CheckedCache(function)
    finally:
        config.CACHE_DIR = previous
    return dispatcher


@functools.cache
def _cache_root() -> Path | None:
    """The first usable cache folder. With none, kernels are compiled at every start."""
    home = os.path.expanduser("~")  # noqa: PTH111
    for parent in (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME"),
        os.environ.get("LOCALAPPDATA"),
        home != "~" and f"{home}/{'Library/Caches' if sys.platform == 'darwin' else '.cache'}",
    ):
        if not parent:
            continue
        folder = Path(parent, "photonlock")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


@functools.cache
def _digest(module_name: str) -> str:
    sources: dict[str, str] = {}
    waiting = [module_name]
    while waiting:
        name = waiting.pop()
        module = sys.modules.get(name)
        path = getattr(module, "__file__", None)
        if name in sources or module is None or path is None:
            continue
        sources[name] = Path(path).read_text(encoding="utf-8")
        for origin, names in _RELATIVE_IMPORT.findall(sources[name]):
            parent = importlib.util.resolve_name(origin, module.__package__)
            members = [f"{parent}.{member}" for member in re.findall(r"\w+", names)]
            submodules = [member for member in members if member in sys.modules]
            waiting += submodules if len(submodules) == len(members) else [parent, *submodules]
    text = "".join(sources[name] for name in sorted(sources))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
