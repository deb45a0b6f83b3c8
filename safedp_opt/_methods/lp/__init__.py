"""Questions that are linear programs: on a solver, by column generation, or in exact fractions."""
