//! Servers and proxies for the tests.
