//! End-to-end tests of the real binary. `tests/run` also runs those that need other programs.

mod bad_input;
mod ccache;
mod objects;
mod support;
mod tiers;
