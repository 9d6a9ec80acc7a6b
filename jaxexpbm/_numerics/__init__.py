"""General numerics. Nothing here knows about Brownian motion."""
