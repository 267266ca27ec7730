//! Fuzz targets for what a node reads from other nodes, from etcd and from its own record.

use terrace_tiers::{Head, Key};

use super::membership::record::{self, SavedState};
use super::membership::state::{State, Step};
use super::message::{KeyOp, Reply, Request, encode};
use super::ring::Ring;
use super::{Nodes, link};
use crate::engine::{Error, Get, Put};
use crate::fuzzing::Target;

const LIST: &str = "peer1:127.0.0.1:4444,peer2:cache.example,c:[::1]:1";

pub(crate) const NODE_LIST: Target = Target {
    name: "node_list",
    run: |input| {
        let json = serde_json::from_slice(input).ok();
        if let Some(nodes) = Nodes::parse(&String::from_utf8_lossy(input)).ok().or(json) {
            assert_eq!(Nodes::parse(&nodes.to_string()).unwrap_or_default(), nodes);
            assert_eq!(Ring::new(nodes.labels().take(2)).owner(input).is_some(), !nodes.is_empty());
        }
    },
    seeds: || vec![LIST.into(), br#"{"a": "h:1", "b": "[::1]:2"}"#.into()],
};

pub(crate) const LINK: Target = Target {
    name: "cluster_link",
    run: |input| {
        for message in link::messages_in(input) {
            let reply = link::Message { bytes: message.bytes.clone(), rest: None }.open::<Reply>();
            match (message.open::<(u64, Request)>(), reply) {
                (Ok(((_, Request::Install(state)), _)), _) | (_, Ok((Reply::Newer(state), _))) => {
                    exercise(&state);
                }
                _ => {}
            }
        }
    },
    seeds: || {
        let key = Key::new("key").expect("a short key");
        let about = |op| Request::Key(key.clone(), op, Default::default());
        let requests = [
            about(KeyOp::Get { get: Get::default(), keep: true }),
            about(KeyOp::Put(Put::default())),
            Request::Release(key.clone(), Some(1)),
            Request::Install(Box::new(migrating())),
            Request::Decide(Step::Begin(migrating().ring.nodes)),
        ];
        let replies = [
            Reply::Exported { head: Head::default(), providers: vec!["disk".into()] },
            Reply::Failed(Error::TooLarge { limit: 1 }),
            Reply::Newer(Box::new(migrating())),
        ];
        let heads = requests.iter().map(|it| encode(&(1u64, it))).chain(replies.iter().map(encode));
        heads.map(|head| link::frames_of(&head)).collect()
    },
};

pub(crate) const RECORD: Target = Target {
    name: "cluster_record",
    run: |input| {
        record::decode::<SavedState>(input).iter().for_each(|record| exercise(&record.state))
    },
    seeds: || vec![record::encode(&SavedState { state: migrating(), ..SavedState::default() })],
};

fn migrating() -> State {
    let join = Step::Join { label: "d".into(), address: "h:1".into() };
    let state = State::of(Nodes::parse(LIST).expect("a good list"), 0);
    state.after(&join, &Default::default()).ok().flatten().expect("a migration")
}

fn exercise(state: &State) {
    for step in [Step::Abort, Step::End, Step::Fail("c".into()), Step::Return("c".into())] {
        if let Ok(Some(next)) = state.after(&step, &[("c".into(), String::new())].into()) {
            assert!(next.epoch >= state.epoch);
            assert_eq!(record::decode(&record::encode(&next)), Ok(next));
        }
    }
}
