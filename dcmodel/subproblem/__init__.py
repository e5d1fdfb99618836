"""argmin g(x) − ⟨w, x⟩: one file for each route, and `choice` among them."""
