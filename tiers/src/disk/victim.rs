//! Which segment goes next, and which of its objects stay. The tier and its model share this.
//!
//! Reclaiming a segment has to free a good share of it, or the objects that stay would be written
//! too often. So each segment has a threshold: the worth up to which its objects would have to go to
//! free that share. The segment with the lowest threshold goes. The share rises as the budget for
//! writing runs low.

use std::collections::BTreeMap;

use super::retention::{Candidate, Valuation};
use super::space::Segment;
use crate::Timestamp;

/// How many bytes may be written again for each byte that is freed. With the first write and the
/// snapshots, that keeps within three bytes written for each one taken.
const REWRITES_PER_FREED: f32 = 1.9;
/// How many segments may be written again beyond that, which bounds how long a writer waits.
const ALLOWANCE_SEGMENTS: u64 = 16;
/// The share of a segment to free while the allowance is whole, and when it is used up.
const FREED_SHARES: [f32; 2] = [0.2, 0.5];
/// An object that is not this much better than the threshold is not worth its write.
const MARGIN: f32 = 1.3;
/// The percentage of garbage from which compacting a segment keeps within the same budget.
const CACHE_GARBAGE: u64 = 35;
/// The same for a tier that may not evict, which is allowed 20 bytes for each one.
const STORE_GARBAGE: u64 = 5;
/// The newest segments, up to one part in this many of the tier, are left alone.
const YOUNG_SHARE: u64 = 50;
/// One look at the directory picks one segment in this many.
const PLANNED_SHARE: usize = 16;
const SAMPLES_PER_SEGMENT: u64 = 64;
/// Linking a large body again counts as writing one part in this many of it.
const LINK_SHARE: u64 = 8;

#[derive(Clone, Copy)]
pub(super) struct VictimSegment {
    pub id: u32,
    /// Objects that are worth no more than this are evicted. With `None`, all live ones stay.
    threshold: Option<f32>,
}

impl VictimSegment {
    /// The segment with the most garbage, if that is enough. Without pressure, it must be all.
    pub fn to_compact(
        segments: &BTreeMap<u32, Segment>,
        tail: Option<u32>,
        may_evict: bool,
        is_pressed: bool,
        now: Timestamp,
    ) -> Option<Self> {
        let percent = |segment: &Segment| {
            let garbage = segment.garbage(now);
            // Large bodies are not copied, so they do not count against a compaction that must be.
            let is_forced = is_pressed && !may_evict && garbage > 0;
            match if is_forced { segment.totals.written_bytes } else { segment.weight() } {
                0 => 100,
                whole => garbage.saturating_mul(100).div_ceil(whole).min(100),
            }
        };
        let candidates = segments.iter().filter(|(id, _)| is_pressed || Some(**id) != tail);
        let (&id, dirtiest) = candidates.rev().max_by_key(|(_, segment)| percent(segment))?;
        let least = match (is_pressed, may_evict) {
            (false, _) => 100,
            (true, true) => CACHE_GARBAGE,
            (true, false) => STORE_GARBAGE,
        };
        (percent(dirtiest) >= least).then_some(Self { id, threshold: None })
    }
}

/// Picks the segments to evict from, and keeps the budget for writing objects again.
#[derive(Default)]
pub(super) struct SegmentEvictor {
    /// How much of the allowance is used.
    spent_bytes: u64,
    valuation: Option<Valuation>,
    /// The next one last.
    planned: Vec<VictimSegment>,
    planned_at: u32,
}

impl SegmentEvictor {
    /// The next victim, or `None` if it needs a new [`plan`](Self::plan).
    pub fn next_victim(&mut self, segments: &BTreeMap<u32, Segment>) -> Option<VictimSegment> {
        let Valuation { counts, turnover_ticks, .. } = self.valuation.as_ref()?;
        let is_stale = counts.now().wrapping_sub(self.planned_at) as f32 > turnover_ticks / 4.0;
        let mut planned = std::iter::from_fn(|| self.planned.pop());
        let victim = planned.find(|victim| segments.contains_key(&victim.id))?;
        // An old plan still gives this one, or a busy tier could go on planning for ever.
        if is_stale {
            self.planned.clear();
        }
        self.earn(segments[&victim.id].dead_bytes());
        Some(victim)
    }

    /// Picks the next few victims from all of the tier's `objects`.
    pub fn plan(
        &mut self,
        valuation: Valuation,
        segments: &BTreeMap<u32, Segment>,
        objects: impl Iterator<Item = Candidate>,
    ) {
        let samples = sample(&valuation, objects);
        let spent = self.spent_bytes as f32 / allowance(&valuation) as f32;
        let share = FREED_SHARES[0] + (FREED_SHARES[1] - FREED_SHARES[0]) * spent.min(1.0);
        let judge = |(&id, segment): (&u32, &Segment)| {
            let own = &samples[samples.partition_point(|sample| sample.segment < id)..];
            let own = &own[..own.partition_point(|sample| sample.segment == id)];
            let mut freed = segment.dead_bytes() as f32;
            let wanted = share * (freed + own.iter().map(|sample| sample.bytes).sum::<f32>());
            let mut threshold = valuation.least_worth;
            for sample in own {
                if freed >= wanted {
                    break;
                }
                freed += sample.bytes;
                threshold = threshold.max(sample.worth);
            }
            (threshold, id)
        };
        let mut young_bytes = segments.values().map(Segment::weight).sum::<u64>() / YOUNG_SHARE;
        let young = segments.values().rev().take_while(|segment| {
            let is_young = young_bytes > 0;
            young_bytes = young_bytes.saturating_sub(segment.weight());
            is_young
        });
        let old = (segments.len() - young.count()).max(1);
        let mut judged: Vec<_> = segments.iter().take(old).map(judge).collect();
        // The sort is stable, so of equals the oldest goes.
        judged.sort_by(|a, b| a.0.total_cmp(&b.0));
        judged.truncate((segments.len() / PLANNED_SHARE).max(1));
        let victim = |(worth, id)| VictimSegment { id, threshold: Some(worth * MARGIN) };
        self.planned = judged.into_iter().rev().map(victim).collect();
        self.planned_at = valuation.counts.now();
        self.valuation = Some(valuation);
    }

    /// Whether an object outlives its segment. Each that does uses up some of the budget, so the
    /// reclaiming of a few segments always frees something.
    pub fn keeps(&mut self, victim: VictimSegment, object: Candidate) -> bool {
        let (Some(threshold), Some(valuation)) = (victim.threshold, &self.valuation) else {
            return true;
        };
        let limits = &valuation.limits;
        let linked = object.body_bytes.min(limits.segment_bytes) / LINK_SHARE;
        let cost = (object.record_bytes + linked).max(limits.least_object_bytes());
        let keeps =
            valuation.worth(object) > threshold && self.spent_bytes + cost <= allowance(valuation);
        match keeps {
            true => self.spent_bytes += cost,
            false => self.earn(valuation.weight(object)),
        }
        keeps
    }

    fn earn(&mut self, freed_bytes: u64) {
        let earned = freed_bytes as f32 * REWRITES_PER_FREED;
        self.spent_bytes = self.spent_bytes.saturating_sub(earned as u64);
    }
}

fn allowance(valuation: &Valuation) -> u64 {
    ALLOWANCE_SEGMENTS * valuation.limits.segment_bytes
}

/// An object that stands for `bytes` of its segment.
struct WorthSample {
    segment: u32,
    worth: f32,
    bytes: f32,
}

/// Takes the object at every so many bytes, so that no large one is missed. They come by segment,
/// and within one the least worthy first.
fn sample(valuation: &Valuation, objects: impl Iterator<Item = Candidate>) -> Vec<WorthSample> {
    let step = (valuation.limits.segment_bytes / SAMPLES_PER_SEGMENT).max(1);
    let mut passed = 0;
    let mut samples = Vec::new();
    objects.for_each(|object| {
        let weight = valuation.weight(object);
        passed += weight;
        if passed >= step {
            passed %= step;
            let worth = valuation.worth(object);
            samples.push(WorthSample {
                segment: object.segment,
                worth,
                bytes: weight.max(step) as f32,
            });
        }
    });
    samples.sort_unstable_by(|a, b| a.segment.cmp(&b.segment).then(a.worth.total_cmp(&b.worth)));
    samples
}
