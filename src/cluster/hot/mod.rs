//! Hot copies: a node keeps another's most read objects in memory, under short leases.

mod copies;
mod leases;

pub(super) use copies::HotCopies;
pub(super) use leases::Leases;
