"""Baselines, timings and studies. Run each from the checkout: python -m benchmarks.FOLDER.NAME."""
