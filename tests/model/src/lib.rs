//! The cluster's ownership rules, explored by a model checker.
//!
//! The rules are Terrace's own source files, compiled here unchanged. Only etcd, the network and
//! the passing of time are modelled.
#![cfg(test)]

mod cluster;

/// The errors that a step can give.
mod engine {
    #[derive(Debug)]
    pub enum Error {
        Invalid(String),
        Conflict(String),
        Unavailable(String),
    }

    impl std::fmt::Display for Error {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            let (Self::Invalid(cause) | Self::Conflict(cause) | Self::Unavailable(cause)) = self;
            f.write_str(cause)
        }
    }
}
