"""A regular package, or one named `tests` that some library has installed would be imported in its place."""
