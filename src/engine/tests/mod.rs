//! The engine, with gates and faults on its providers.

#[path = "../../../tests/e2e/reliability/checker.rs"]
mod checker;
mod damage;
mod faults;
mod histories;
mod model;
mod origins;
mod purges;
mod races;
mod rig;
mod write_behind;
