//! Version 1 of the link is released, so each of its messages must keep its bytes.
//!
//! Messages are encoded by position, the engine's types within them too. If this test fails, put
//! the new variant last, or give the new field `#[serde(skip)]` and a message of its own.

use std::fmt::Write;
use std::time::Duration;

use terrace_oracle::IdSet;
use terrace_tiers::{ByteRange, ErrorKind, Head, Key, Timestamp, Version, Want};

use super::*;
use crate::cluster::Nodes;
use crate::cluster::membership::state::{Migration, MigrationKind, Placement};
use crate::engine::{Condition, Tags};

const VERSION: Version = Version { time: Timestamp(1_700_000_000_000_000), node: 7 };
const PROGRESS: Progress = Progress { total: 3, moved: 2, bytes: 1 };
const MINUTE: Duration = Duration::from_secs(60);

fn key() -> Key {
    Key::new("key").unwrap()
}

fn head() -> Head {
    Head::new(VERSION, 5, Some(9))
}

fn state(kind: MigrationKind) -> Box<State> {
    let nodes = Nodes::parse("a:h:1,b:h:2").unwrap();
    let to = Placement { nodes: nodes.clone(), down: ["b".into()].into() };
    Box::new(State {
        migration: Some(Migration { kind, to, abandoned: ["a".into()].into() }),
        forfeits: [("b".into(), 3)].into(),
        last: Some((kind, PROGRESS)),
        ..State::of(nodes, 4)
    })
}

fn failure() -> Failure {
    Failure { provider: "p".into(), cause: terrace_tiers::Error::new(ErrorKind::Timeout, "late") }
}

fn requests() -> Vec<Request> {
    let condition = Condition {
        if_match: Some(Tags::Checksums(vec![9])),
        if_none_match: Some(Tags::Any),
        if_unmodified_since: Some(Timestamp(8)),
    };
    let change = Change { sync: true, condition, ..Change::default() };
    let put = Put { size: Some(5), ttl: Ttl::After(MINUTE), volatile: true, ..Put::default() };
    let get = |want| KeyOp::Get { get: Get { want, ..Get::default() }, keep: true };
    let ops = [
        get(Want::Whole),
        get(Want::Head),
        get(Want::Range(ByteRange::Span { start: 1, end: 2 })),
        get(Want::Range(ByteRange::Suffix(3))),
        KeyOp::Put(put),
        KeyOp::Delete(change),
        KeyOp::Retime(Ttl::Never, Change { best_effort: true, ..Change::default() }),
        KeyOp::Retime(Ttl::Default, Change::default()),
        KeyOp::Evict(IdSet::ALL),
        KeyOp::Explain(IdSet::ALL, true),
        KeyOp::Locate(IdSet::ALL, MINUTE),
        KeyOp::Pull,
        KeyOp::Reserve(true),
    ];
    let steps = [
        Step::Begin(Nodes::parse("a:h:1").unwrap()),
        Step::Join { label: "a".into(), address: "h:1".into() },
        Step::Abort,
        Step::End,
        Step::Finish(4, PROGRESS),
        Step::Fail("a".into()),
        Step::Return("a".into()),
        Step::Move("a".into(), "h:1".into()),
    ];
    let others = [
        Request::List { prefix: vec![1], cursor: Some(vec![2]), limit: 3, scope: Scope(None) },
        Request::Invalidate(key()),
        Request::InvalidateAll,
        Request::Export(key()),
        Request::Release(key(), Some(5)),
        Request::Status,
        Request::State,
        Request::Install(state(MigrationKind::Change)),
        Request::Install(state(MigrationKind::Abort)),
    ];
    let about = |op| Request::Key(key(), op, [Scope(Some(vec!["p".into()])), Scope(None)]);
    ops.into_iter().map(about).chain(others).chain(steps.map(Request::Decide)).collect()
}

fn replies() -> Vec<Reply> {
    let errors = [
        Error::Invalid("e".into()),
        Error::Unauthenticated("e".into()),
        Error::Forbidden("e".into()),
        Error::Upload("e".into()),
        Error::TooLarge { limit: 1 },
        Error::ConditionFailed,
        Error::Conflict("e".into()),
        Error::ReadOnly("e".into()),
        Error::NoRoom("e".into()),
        Error::NotStored(vec![failure()]),
        Error::Partial(vec![failure()]),
        Error::Unreachable(vec![failure()]),
        Error::Origin(failure()),
        Error::Unavailable("e".into()),
    ];
    let handover = Handover { epoch: 4, done: true, progress: PROGRESS, error: Some("e".into()) };
    let others = [
        Reply::Done,
        Reply::Newer(state(MigrationKind::Return)),
        Reply::Behind,
        Reply::Hit {
            head: head(),
            provider: Some("p".into()),
            size_known: true,
            ttl: Some(MINUTE),
            lease: None,
        },
        Reply::Miss(vec![failure()]),
        Reply::Stored(head()),
        Reply::Found(true),
        Reply::Explained("{}".into()),
        Reply::Located(Location::Signed("u".into())),
        Reply::Located(Location::Here),
        Reply::Located(Location::Nowhere(vec![failure()])),
        Reply::Page {
            objects: vec![Entry(key(), 5, VERSION)],
            cursor: Some(vec![2]),
            failures: vec![failure()],
        },
        Reply::Exported { head: head(), providers: vec!["p".into()] },
        Reply::Released(VERSION),
        Reply::Status(Status {
            epoch: 4,
            digest: 6,
            clock: VERSION,
            swept: true,
            reaches_etcd: false,
            handover,
        }),
    ];
    errors.map(Reply::Failed).into_iter().chain(others).collect()
}

#[test]
fn format_1_of_every_message_keeps_its_bytes() {
    assert!(requests().iter().all(|request| request.since() == link::RELEASED));
    let requests = requests().into_iter().map(|request| encode(&(4u64, request)));
    let mut encoded = String::new();
    for message in requests.chain(replies().iter().map(encode)) {
        message.iter().for_each(|byte| write!(encoded, "{byte:02x}").unwrap());
        encoded.push('\n');
    }
    assert!(encoded == include_str!("version-1.hex"), "they are now:\n{encoded}");
}
