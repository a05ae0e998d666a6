"""The asv benchmarks. KRPTT_BENCH=small shrinks every input, to check that they run."""

import os

SMALL = os.environ.get("KRPTT_BENCH") == "small"
