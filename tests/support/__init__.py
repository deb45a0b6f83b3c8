"""What the tests share: models, an exact oracle, and ways to run the product."""
