"""A procrastinate queue with concurrent producers and workers."""
