"""New numbers reuse the compiled program."""

import contextlib
import logging

import jax

import jaxcensor as jc
from jaxcensor._cli.estimate import estimate_series
from tests.systems import (
    CENSORED,
    MEASURED,
    ou,
)


@contextlib.contextmanager
def compilations(caplog):
    compiled = []
    caplog.clear()
    jax.config.update("jax_log_compiles", True)  # `jax.log_compiles` would miss the threads that run a batch
    try:
        with caplog.at_level(logging.WARNING):
            yield compiled
    finally:
        jax.config.update("jax_log_compiles", False)
    compiled += [record.getMessage()[:60] for record in caplog.records if record.getMessage().startswith("Compiling")]


def test_new_values_limits_lengths_and_cohorts_compile_nothing(caplog):
    for data in (MEASURED, CENSORED, jc.Data.stack([CENSORED])):
        jc.filter(ou(), data)
    with compilations(caplog) as compiled:
        jc.filter(ou(rate=1, q=2, r=0.1, sd=3, t0=-1), CENSORED).to_frame()
        jc.filter(ou(), jc.Data([1, 2, 3], {"y": [1, 2, 3]}))
        jc.filter(ou(), jc.Data.stack([CENSORED] * 70))
    assert compiled == []
    with compilations(caplog) as compiled:
        jax.jit(lambda x: x + 1)(1.0)
    assert len(compiled) == 1


def test_a_command_compiles_once_for_the_rows_and_the_curve_when_memory_limits_the_chunks(caplog, monkeypatch):
    monkeypatch.setattr("jaxcensor._runtime.driver._CHUNK_ELEMENTS", 2**14)
    with compilations(caplog) as compiled:
        findings = estimate_series(ou(), jc.Data.stack([MEASURED] * 2), {})
    assert findings.curve is not None
    assert sum("_program" in message for message in compiled) == 1
