"""Questions on interval models: at the worst case of each measure, or at the best case of all."""
