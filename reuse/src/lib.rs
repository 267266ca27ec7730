//! Learns how soon keys are read again. Terrace's `auto` eviction and `adaptive` policy share it;
//! it is not an API for other programs.
//!
//! Keys fall into classes by how often they have been read and by the gap between their last two
//! reads, or, until there is a second read, by their size. For each class and age,
//! [`ReuseEstimator`] divides the reads that came by the time that keys spent waiting for one. Keys
//! that have left the cache are followed too, in a [`History`], so the estimate does not depend on
//! what the cache chose to keep.
//!
//! Time is a count of reads, so nothing here depends on the request rate. A turnover is as many
//! reads as the cache holds objects.

mod counts;
mod estimator;
mod history;
mod mark;
mod rates;

pub use counts::ReadCounts;
pub use estimator::{Estimate, ReuseEstimator};
pub use history::History;
pub use mark::{AGES, CLASSES, Mark, ShortMark, age_bucket, bucket_start};
pub use rates::{HitRates, Objective};
