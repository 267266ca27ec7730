//! The engine, with gates and faults on its providers.

mod faults;
mod model;
mod origins;
mod races;
mod rig;
