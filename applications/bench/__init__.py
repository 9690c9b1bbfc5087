"""Benchmarks shaped like applications. docs/application-benchmarks.md has the method."""
