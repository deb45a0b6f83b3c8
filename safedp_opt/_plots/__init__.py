"""Pictures of results. Only `canvas` imports matplotlib before a panel is drawn."""
