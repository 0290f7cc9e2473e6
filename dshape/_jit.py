"""Shared settings of the numba kernels, and the cache of their compiled code."""

import ast
import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import caching, compiler, config, serialize

from dshape._cache import digest
from dshape._errors import DshapeError
from dshape._publish import published

_PACKAGE = Path(__file__).parent
_SETTINGS: Any = config  # whose attributes are made at run time
_compile: Any = numba.njit  # its own annotations lack some of these options


@cache
def _source(file: Path) -> tuple[str, list[Path]]:
    """Return the digest of a module's text, and the modules of this package that it imports."""
    text, names = file.read_bytes(), []
    for node in ast.parse(text).body:
        if isinstance(node, ast.ImportFrom) and (module := node.module or "").startswith("dshape"):
            names += [module, *(f"{module}.{alias.name}" for alias in node.names)]
    files = (_PACKAGE.parent / f"{name.replace('.', '/')}.py" for name in names)
    return hashlib.sha256(text).hexdigest(), [*filter(Path.is_file, files)]


def _sources_digest(file: Path) -> str:
    """Digest all the text from which a kernel in `file` may take a helper or a constant."""
    files = [file]
    for found in files:
        files += [other for other in dict.fromkeys(_source(found)[1]) if other not in files]
    return digest([_source(found)[0] for found in files])


def kernel_folders(file: Path) -> list[Path]:
    """Return where the kernels of `file` are sought. The first that allows it takes new ones."""
    own = f"{file.parent.name}-{digest(str(file.parent))}"
    if _SETTINGS.CACHE_DIR:
        return [Path(_SETTINGS.CACHE_DIR, own)]
    # Not DSHAPE_CACHE, which colleagues may share: what is kept here is run.
    return [
        file.parent / "__pycache__",
        Path(platformdirs.user_cache_dir("dshape"), "kernels", own),
    ]


class _KernelCache(caching.NullCache):
    """Keeps each compiled form in one file, which is named after all that it depends on.

    numba's own cache numbers its files through an index, so two processes that compile at once can
    claim one file. It also overlooks a change in another module, and raises if it has no folder.
    Here, whatever cannot be read whole or written costs only the time to compile it.
    """

    def __init__(self, function: Any) -> None:
        self._file = Path(function.__code__.co_filename)
        self._name = f"{self._file.stem}.{function.__qualname__}"
        with contextlib.suppress(OSError):
            _sources_digest(self._file)  # now, since the text may be replaced while we run

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        form = digest(str(signature), codegen.magic_tuple(), _SETTINGS.BOUNDSCHECK, versions)
        return f"{self._name}.{form}.{_sources_digest(self._file)}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for folder in kernel_folders(self._file):
            with contextlib.suppress(OSError):
                name = self._file_name(sig, target_context.codegen())
                content = (folder / name).read_bytes()
                if content[:32] == hashlib.sha256(name.encode() + content[32:]).digest():
                    state = pickle.loads(content[32:])
                    return compiler.CompileResult._rebuild(target_context, *state)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        state = serialize.dumps(cres._reduce())
        for folder in kernel_folders(self._file):
            with contextlib.suppress(OSError, DshapeError):
                name = self._file_name(sig, cres.codegen)
                with published(folder / name) as partial:
                    partial.write_bytes(hashlib.sha256(name.encode() + state).digest() + state)
                for earlier in folder.glob(f"{name.rsplit('.', 2)[0]}.*.kernel"):
                    if earlier.name != name:  # from an earlier state of the source
                        earlier.unlink(missing_ok=True)
                return


def _cached(**options: object) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        # Serial and without the GIL: dask owns the parallelism.
        dispatcher = _compile(nogil=True, **options)(function)
        dispatcher._cache = _KernelCache(function)
        return dispatcher

    return decorate


# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
kernel = _cached(error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})

# For arithmetic in the order in which it is written.
ordered_kernel = _cached()

# For a part of a kernel whose sizes must reach the compiler as constants.
inlined = _compile(forceinline=True, no_cpython_wrapper=True, error_model="numpy")
