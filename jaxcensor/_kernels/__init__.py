"""Custom JAX primitives and jaxpr rewriting, imported only from here. They save time, and change no number.

| Part | What it does | Times as long without it |
|---|---|---|
| `fused` | Compiles a whole time loop as one kernel | 8.3, on the speed problem |
| `matmul` | Multiplies small matrices in a form that a kernel can hold | 12, on the speed problem |
| `fusable` | Rewrites a user's `@` and `.at[]` likewise | 5.9, with a small network as the dynamics |
| `while_loop` | Differentiates a loop of unknown length in both modes | 34, for the oscillator's gradient |
| `stored`, `Flattening` | Spare repeated work, and many short sums | 1.3, for the speed problem's gradient |

`python -m benchmarks tuned` measures each with and without, in one run. These are from JAX 0.10 on two cores.

`Tiered` shortens the wait for compiling; `python -m benchmarks waiting` measures a first call with and without it.

`JAXCENSOR_PLAIN=1` turns them all off. On an accelerator only `while_loop` is used.
"""

from .fusion import fusable, fused, matmul, uses_cpu_kernels
from .linear_map import switched_off
from .loop import recomputed, select, while_loop, zeros_like_result
from .storing import Flattening, stored
from .tiers import Tiered

__all__ = [
    "Flattening",
    "Tiered",
    "fusable",
    "fused",
    "matmul",
    "recomputed",
    "select",
    "stored",
    "switched_off",
    "uses_cpu_kernels",
    "while_loop",
    "zeros_like_result",
]
