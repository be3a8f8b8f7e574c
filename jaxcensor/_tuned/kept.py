"""Compiled programs kept on disk under a name that needs no tracing, so that a repeated command starts at once.

JAX's own cache is keyed on the traced program, and tracing ours takes longer than running it.
"""

import collections
import contextlib
import hashlib
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from .._base.errors import warnings_issued

_Program = tuple[Callable[..., list[Any]], Any]  # on flat arrays, and the structure of its results
_HIT, _events = "/jax/compilation_cache/cache_hits", collections.Counter[str]()
jax.monitoring.register_event_listener(lambda event, **_: _events.update([event]))


class Store:
    """In a folder that only its owner can write, since what it holds is run."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.lock = folder, threading.Lock()
        self.loaded: dict[Hashable, _Program] = {}
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        machine = platform.platform(), np.show_config("dicts")["SIMD Extensions"], str(jax.devices())  # pyright: ignore
        versions = jax.__version__, jax.lib.__version__, eqx.__version__, diffrax.__version__  # pyright: ignore
        self.context = repr((machine, versions, os.environ.get("XLA_FLAGS"))).encode() + b"".join(
            map(Path.read_bytes, sources)
        )

    def call(self, function: Callable[..., Any], arguments: tuple, options: dict, name: Callable[[], str]) -> Any:
        """`name()` must tell apart whatever code the `repr` of the arguments does not."""
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        (leaves, tree), static = jax.tree.flatten(arrays), tuple(jax.tree.leaves(rest))
        key = tree, static, tuple((leaf.shape, str(leaf.dtype)) for leaf in leaves), repr(options)
        with self.lock:
            if key not in self.loaded:
                text = repr((tree, [getattr(one, "__qualname__", one) for one in static], key[2:], name()))
                path = self.folder / f"{hashlib.sha256(self.context + text.encode()).hexdigest()}.program"
                self.loaded[key] = _read(path) or _built(
                    lambda flat: function(*eqx.combine(tree.unflatten(flat), rest)),
                    leaves,
                    options,
                    path if " at 0x" not in text else None,
                )
        program, results = self.loaded[key]
        return results.unflatten(program(leaves))


def _read(path: Path) -> _Program | None:
    with contextlib.suppress(Exception):  # absent or damaged, so it is compiled again
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            executable, results = pickle.loads(content[32:])
            return serialize_executable.deserialize_and_load(*executable), results
    return None


def _built(function: Callable[[list[Any]], Any], leaves: list[Any], options: dict, path: Path | None) -> _Program:
    structures, before = [], warnings_issued()

    def flat(leaves: list[Any]) -> list[Any]:
        results, structure = jax.tree.flatten(function(leaves))
        structures.append(structure)
        return results

    # A program that came from JAX's cache is saved without its machine code. Under a name of its own, it seldom does.
    flat.__name__ = f"kept_{hashlib.sha256(str(path).encode()).hexdigest()[:16]}"
    lowered, hits = jax.jit(flat).lower(leaves), _events[_HIT]
    program = lowered.compile(options)
    # After a warning it is not kept, or a later run would not repeat the warning.
    if path is not None and _events[_HIT] == hits and warnings_issued() == before:
        with contextlib.suppress(Exception):  # a full disk, or a model that calls back to Python
            content, scratch = (
                pickle.dumps((serialize_executable.serialize(program), structures[0])),
                path.with_suffix(f".{uuid.uuid4().hex}"),
            )
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
            scratch.replace(path)
    return program, structures[0]
