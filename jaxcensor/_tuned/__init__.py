"""The one door to our JAX primitives and jaxpr rewriting. They buy time; the numbers are those of plain JAX.

FIGURES

`JAXCENSOR_PLAIN=1` turns them all off. On an accelerator only `while_loop` is used.
"""

from .kernel import fusable, fused, matmul, tuned
from .linear import switched_off
from .loop import recomputed, select, while_loop, zeros_like_result

__all__ = [
    "fusable",
    "fused",
    "matmul",
    "recomputed",
    "select",
    "switched_off",
    "tuned",
    "while_loop",
    "zeros_like_result",
]
