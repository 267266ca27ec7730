//! Readers that race a writer, while the ring changes as fast as it can.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::Cluster;

const KEYS: usize = 24;

#[test]
fn no_read_misses_or_goes_behind_an_acknowledged_write() {
    let mut cluster = Cluster::of_three("");
    cluster.start(4, &[1, 2, 3, 4], "", &[]);
    let cluster = &cluster;
    let done = &AtomicBool::new(false);
    let acknowledged = &[(); KEYS].map(|()| AtomicU64::new(0));
    let write = |step: u64| {
        let key = step as usize % KEYS;
        cluster[1 + step as usize % 7 % 4].put(&format!("churn/{key}"), step.to_string());
        acknowledged[key].store(step, SeqCst);
    };
    let read = |node: usize, key: usize| {
        let least = acknowledged[key].load(SeqCst);
        let value = cluster[node].read(&format!("churn/{key}")).expect("a miss");
        let value: u64 = str::from_utf8(&value).unwrap().parse().unwrap();
        assert!(value >= least, "peer{node} gave {value} for churn/{key}, after {least}");
    };
    let change_the_ring = || {
        for list in [&[1, 2, 3, 4][..], &[2, 4], &[1, 3], &[4], &[1, 2, 3]].repeat(2) {
            let at = list[0];
            assert_eq!(cluster.begin(at, list).status(), 200);
            // It may be too late to abort, and then the same `begin` changes nothing.
            cluster.step(at, "abort");
            crate::support::eventually("it begins again", || {
                cluster.begin(at, list).status() == 200
            });
            cluster.settle(list);
        }
    };
    (0..KEYS as u64).for_each(write);
    std::thread::scope(|scope| {
        scope.spawn(|| (KEYS as u64..).take_while(|_| !done.load(SeqCst)).for_each(write));
        for node in 1..=4 {
            let keys = (0..KEYS).cycle().take_while(|_| !done.load(SeqCst));
            scope.spawn(move || keys.for_each(|key| read(node, key)));
        }
        let outcome = scope.spawn(change_the_ring).join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
}
