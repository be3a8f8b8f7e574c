"""A while loop of unknown length, with steps that may be rejected, differentiable in both modes."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linear import Flat, closure_converted, is_float, linear_map, perturbed, switched_off, varying

Control = TypeVar("Control")
State = TypeVar("State")
Running = Callable[[Control], Array | bool]
Attempt = Callable[[Control, State], tuple[Control, State, Array]]

_Recording = tuple[Array, list[Flat], list[Flat]]  # the steps taken, the tape, and the controls and states
_Unwinding = tuple[Array, Flat, Flat]  # the steps left, and the cotangents of the constants and states
_TAPE_ELEMENTS = 2**14


def select(condition: Array | bool, chosen: State, otherwise: State) -> State:
    """`jnp.where` over a pytree."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def zeros_like_result(function: Callable[..., State], *args: object) -> State:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, *args))


def recomputed(body: Callable[..., Any]) -> Callable[..., Any]:
    """The body of a scan, run again in reverse mode. That stores less, and compiles sooner."""
    return jax.checkpoint(body, prevent_cse=False)  # pyright: ignore


def while_loop(
    running: Running[Control],
    attempt: Attempt[Control, State],
    control: Control,
    state: State,
    failed: Running[Control] = lambda _: False,
) -> tuple[Control, State]:
    """Repeat `control, state, accepted = attempt(control, state)` while `running(control)`.

    `state` holds floats, and is kept only from accepted attempts. `control` is not differentiated, and `running` and
    `failed` must close over nothing. Reverse mode replays the accepted attempts alone, so a rejected one that
    overflowed leaves no NaN in a gradient.
    It does not replay a loop that ended as `failed`, whose result means nothing.
    """
    if switched_off():
        return _in_equinox(running, attempt, control, state)
    flat_attempt, constants, _ = closure_converted(attempt, control, state)
    controls, control_tree = jax.tree.flatten(control)
    states, state_tree = jax.tree.flatten(state)
    first, second = len(constants), len(constants) + len(controls)

    def advance(constants: Flat, controls: Flat, states: Flat) -> tuple[Flat, Flat, Array]:
        *results, accepted = flat_attempt(*constants, *controls, *states)
        return lax.stop_gradient(results[: len(controls)]), select(accepted, results[len(controls) :], states), accepted

    def continues(controls: Flat) -> Array | bool:
        return running(jax.tree.unflatten(control_tree, controls))

    def gave_up(controls: Flat) -> Array | bool:
        return failed(jax.tree.unflatten(control_tree, controls))

    def run(*args: Any) -> Flat:
        start = (lax.stop_gradient(list(args[first:second])), list(args[second:]))
        ends = lax.while_loop(
            lambda pair: continues(pair[0]), lambda pair: advance(list(args[:first]), *pair)[:2], start
        )
        return [*ends[1], *ends[0]]

    differentiable = jax.custom_jvp(run)

    def rule(args: Flat, tangents: Flat) -> tuple[Flat, Flat]:
        moving = [index for index in perturbed(tangents) if not first <= index < second]

        def forward(args: Flat, tangents: Flat) -> Flat:
            function = varying(run, args, moving, range(len(states)))
            return jax.jvp(function, [args[index] for index in moving], tangents)[1]

        def backward(args: Flat, cotangents: Flat) -> Flat:
            free = [index for index in moving if index < first]
            start = (args[:first], args[first:second], args[second:])
            to_constants, to_states = _reverse(advance, continues, gave_up, *start, free, cotangents)
            return to_constants + [to_states[index - second] for index in moving if index >= second]

        results = differentiable(*args)
        ends = results[: len(states)]
        moved = linear_map(forward, backward, list(args), [tangents[index] for index in moving], ends)
        return results, moved + [_no_tangent(value) for value in results[len(states) :]]

    differentiable.defjvp(rule, symbolic_zeros=True)
    results = differentiable(*constants, *map(jnp.asarray, controls), *states)
    return jax.tree.unflatten(control_tree, results[len(states) :]), jax.tree.unflatten(
        state_tree, results[: len(states)]
    )


def _in_equinox(running: Running[Control], attempt: Attempt, control: Control, state: State) -> tuple[Control, State]:
    """The same loop, of at most 2^20 attempts. Each is first made without derivatives, to learn if it is accepted."""

    def body(pair: tuple[Control, State]) -> tuple[Control, State]:
        control, _, accepted = lax.stop_gradient(attempt(*pair))
        return control, lax.cond(accepted, lambda: attempt(*pair)[1], lambda: pair[1])

    start = jax.tree.map(jnp.asarray, (control, state))
    return equinox.internal.while_loop(
        lambda pair: running(pair[0]), body, start, max_steps=2**20, kind="bounded", base=32
    )


def _no_tangent(value: Any) -> Any:
    return jnp.zeros_like(value) if is_float(value) else np.zeros(value.shape, jax.dtypes.float0)


def _reverse(
    advance: Callable[[Flat, Flat, Flat], tuple[Flat, Flat, Array]],
    continues: Running[Flat],
    gave_up: Running[Flat],
    constants: Flat,
    controls: Flat,
    states: Flat,
    free: list[int],
    cotangents: Flat,
) -> tuple[Flat, Flat]:
    """Pull cotangents back through the accepted steps, to the `free` constants and the starting state.

    A ring of fixed length records the last steps of a replay. Longer loops are replayed again, to an earlier stop.
    """
    length = int(np.clip(_TAPE_ELEMENTS // sum(np.size(state) for state in states), 16, 256))

    def record(stop: Array) -> tuple[Array, list[Flat]]:
        def step(carry: _Recording) -> _Recording:
            count, tape, current = carry
            tape = jax.tree.map(lambda t, x: lax.dynamic_update_index_in_dim(t, x, count % length, 0), tape, current)
            *current, accepted = advance(constants, *current)
            return count + jnp.asarray(accepted, count.dtype), tape, current

        first = jax.tree.map(jnp.asarray, [controls, states])
        start = (jnp.uint32(0), jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), first), first)
        count, tape, end = lax.while_loop(lambda carry: continues(carry[2][0]) & (carry[0] < stop), step, start)
        return jnp.where(gave_up(end[0]), 0, count), tape

    def unwind(carry: _Unwinding) -> _Unwinding:
        count, tape = record(carry[0])
        stop = count - jnp.minimum(count, length)

        def step(carry: _Unwinding) -> _Unwinding:
            index, totals, cotangents = carry
            controls, states = jax.tree.map(lambda t: lax.dynamic_index_in_dim(t, (index - 1) % length, 0, False), tape)

            def replay(values: Flat, states: Flat) -> Flat:
                changed = dict(zip(free, values))
                return advance([changed.get(i, value) for i, value in enumerate(constants)], controls, states)[1]

            parts, cotangents = jax.vjp(replay, [constants[i] for i in free], states)[1](cotangents)
            return index - 1, [total + part for total, part in zip(totals, parts)], cotangents

        return lax.while_loop(lambda carry: carry[0] > stop, step, (count, *carry[1:]))

    cotangents = [jnp.zeros_like(state) if given is None else given for state, given in zip(states, cotangents)]
    start = (jnp.uint32(2**32 - 1), [jnp.zeros_like(constants[index]) for index in free], cotangents)
    return lax.while_loop(lambda carry: carry[0] > 0, unwind, start)[1:]
