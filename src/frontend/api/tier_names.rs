//! The values of `X-Terrace-Tier`, kept by each worker so that a hit builds none.

use std::cell::{Cell, RefCell};

use actix_web::http::header::HeaderValue;

use super::headers;
use crate::engine::Source;
use crate::gateway::Gateway;

#[derive(Default)]
pub(crate) struct TierNames {
    topology_version: Cell<u64>,
    by_volume: RefCell<Vec<HeaderValue>>,
}

impl TierNames {
    pub fn get(&self, gateway: &Gateway, source: Source) -> HeaderValue {
        let name = |source| headers::text(&gateway.tier_name(source));
        let Source::Volume(volume) = source else { return name(source) };
        let mut names = self.by_volume.borrow_mut();
        let version = gateway.topology_version();
        if self.topology_version.replace(version) != version || volume >= names.len() {
            *names = (0..=volume).map(Source::Volume).map(name).collect();
        }
        names[volume].clone()
    }
}
