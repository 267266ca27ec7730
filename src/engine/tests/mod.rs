//! The engine, with gates and faults on its providers.

mod changes;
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
mod rounds;
mod write_behind;
