//! A fuzz target for the journal's files.

use terrace_tiers::testing::{key, version};

use super::codec;
use super::invalidations::{Invalidations, JournalEntry};
use crate::fuzzing::Target;

/// Reads the input as a file, and again with each of its lines as a record with a sound checksum.
pub(crate) const JOURNAL: Target = Target {
    name: "journal",
    run: |input| {
        let _ = super::node::decode(input);
        let mut sealed = Vec::new();
        input.split(|&byte| byte == b'\n').for_each(|body| codec::seal(body, &mut sealed));
        for contents in [input, &sealed].into_iter().flat_map(codec::decode) {
            let mut invalidations = Invalidations::default();
            let mut again = Vec::new();
            for (provider, entry) in &contents.entries {
                invalidations.apply(entry);
                codec::encode(provider, entry, &mut again);
            }
            assert_eq!(codec::decode(&again).unwrap().entries, contents.entries);
        }
    },
    seeds: || {
        let key = key("k");
        let v = version(2);
        let records = [
            JournalEntry::Pending(key.clone(), v),
            JournalEntry::Floor(v),
            JournalEntry::Confirmed(key, v),
        ]
        .map(|entry| {
            let mut record = Vec::new();
            codec::encode("far", &entry, &mut record);
            record
        });
        vec![
            [codec::start(7), records.concat()].concat(),
            records.map(|record| record[16..].to_vec()).join(&b'\n'),
        ]
    },
};
