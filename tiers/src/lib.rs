//! The stores behind Terrace, and the [`Provider`] trait that they share.
//!
//! A provider is pure mechanism: it keeps what it is given and says what it holds. It knows
//! nothing of other tiers, of placement policy or of HTTP.
//!
//! Only what is documented here is the API. The built-in stores are public for the server's sake,
//! and are hidden: a config file is the way to use them.

#[doc(hidden)]
pub mod blob;
mod body;
mod bounded;
#[doc(hidden)]
pub mod compat;
#[doc(hidden)]
pub mod disk;
mod error;
#[doc(hidden)]
pub mod eviction;
mod file_body;
mod head;
mod key;
mod labels;
mod lock;
#[doc(hidden)]
pub mod memory;
#[doc(hidden)]
pub mod model;
#[doc(hidden)]
pub mod net;
mod provider;
#[doc(hidden)]
pub mod redis;
#[doc(hidden)]
pub mod s3;
mod sink;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod threads;
mod time;

pub use async_trait::async_trait;
pub use body::{Body, ByteRange, ByteStream, Checksum, Object, Payload, PayloadFile, Want};
#[doc(hidden)]
pub use bounded::{Bounded, Bounds};
#[doc(hidden)]
pub use compat::{Layout, is_till_key, set_till_metadata};
pub use error::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use file_body::{FileBody, SendFile};
pub use head::{Head, Version};
pub use key::{InvalidKey, Key};
pub use labels::{InvalidLabel, Label, Labels};
#[doc(hidden)]
pub use provider::Resize;
pub use provider::{
    Context, Durability, Listed, Medium, Page, Profile, Provider, Removal, Retime, Usage,
};
pub use sink::{Demotion, EvictionSink};
pub use time::{Clock, Timestamp};
