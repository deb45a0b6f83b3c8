"""The routes to an answer. Each hands its candidates to the certification step."""
