//! A tiered object cache.
