"""Run every benchmark, or those named: `python -m benchmarks speed scale`."""

import importlib
import sys

if __name__ == "__main__":
    for name in sys.argv[1:] or ["speed", "tuned", "scale", "accuracy", "long_runs", "twins", "methods", "discovery"]:
        importlib.import_module(f"benchmarks.{name}").main()
