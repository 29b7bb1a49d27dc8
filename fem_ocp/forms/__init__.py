"""UFL forms as compiled loops over cells and facets, which read and write plain arrays."""
