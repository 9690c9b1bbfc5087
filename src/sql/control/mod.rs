//! Splitting a query, and the statements that steer a transaction or a session.
