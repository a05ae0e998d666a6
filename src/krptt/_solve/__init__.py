"""Linear solvers on trains."""
