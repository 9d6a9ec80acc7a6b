"""Options on averages: contracts, their checks, and their reduction to a law."""
