"""A migration in a large catalog, beside a client that reads."""
