//! What the sessions of one database share.
