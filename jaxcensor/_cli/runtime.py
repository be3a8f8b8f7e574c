"""Where and how a command computes: float64, the compilation cache, and Dask."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from .._base.errors import InputError
from .._jobs.compiled import keep_programs_in
from .._study.user_file import Source


def configure() -> None:
    """Call before a model is built. A cache folder that JAX has already been given is kept."""
    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir is None and (folder := cache_folder()) is not None:  # pyright: ignore
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
        keep_programs_in(folder)


def cache_folder() -> Path | None:
    """A folder that can be written, or `None`. An empty JAXCENSOR_CACHE turns the cache off."""
    if (chosen := os.environ.get("JAXCENSOR_CACHE")) == "":
        return None
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}.get(sys.platform, "~/.cache")
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or usual, "jaxcensor")).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private, since its contents are run
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def cluster(address: str | None, source: Source | None) -> Iterator[dict[str, Any]]:
    """The keywords that send a batch to the scheduler at `address`, whose workers are given the model's file."""
    if address is None:
        yield {}
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'jaxcensor[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address}. An address looks like tcp://host:8786.") from None
    with client:
        if source is not None:  # both unpickle the model, so both need its class
            client.run_on_scheduler(source.run)
            client.register_worker_callbacks(source.run)
        yield {"client": client}
