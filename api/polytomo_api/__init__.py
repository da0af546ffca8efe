"""The HTTP service: routes, tokens and the dashboard. It loads neither torch nor numba."""
