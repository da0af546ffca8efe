"""The projection operator, and the back ends that compute it."""
