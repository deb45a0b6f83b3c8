"""Many linear programs by one search over prices: every start, every limit, the least risk."""
