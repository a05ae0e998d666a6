"""Round a 300 MB train by sketching and classically, and compare."""

import time

import krptt

x = krptt.gallery.perturbed_low_rank(d=8, n=64, rank=20, noise=1e-6, noise_rank=300, rng=0)
print(f"input   ranks {x.ranks}, {x.nbytes / 1e6:.0f} MB")

seconds = {}
for method in ("svd", "auto"):
    start = time.perf_counter()
    y = krptt.round(x, rtol=1e-4, method=method, rng=0)
    seconds[method] = time.perf_counter() - start
    error = krptt.norm(x - y) / krptt.norm(x)
    print(f"{method:7} ranks {y.ranks}, error {error:.1e}, {seconds[method]:.2f} s")

print(f"speed-up {seconds['svd'] / seconds['auto']:.1f}x over krptt's own classical rounding")
