"""Many descents in search of the global minimum: moves, their planning, and parallel runs."""
