//! The engine, with gates on its providers.
