"""Runs real applications directly and through unskew. docs/applications.md has the method."""
