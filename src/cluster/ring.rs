//! The consistent-hash ring. It places every key where Shardcache's does.

const POINTS_PER_NODE: usize = 200;

/// Maps keys to nodes, which are named by their place in the list of labels.
pub(super) struct Ring {
    /// Each point's position and node, in order.
    points: Vec<(u32, u32)>,
}

impl Ring {
    pub fn new<'a>(labels: impl IntoIterator<Item = &'a str>) -> Self {
        let points_of = |(node, label)| {
            (0..POINTS_PER_NODE).map(move |n| (hash(format!("{n}{label}").as_bytes()), node))
        };
        let mut points: Vec<_> = (0..).zip(labels).flat_map(points_of).collect();
        points.sort_unstable();
        Self { points }
    }

    /// The node with the lowest point strictly above the key's hash, unless there are no nodes.
    pub fn owner(&self, key: &[u8]) -> Option<usize> {
        let hash = hash(key);
        let above = self.points.partition_point(|&(point, _)| point <= hash);
        self.points.get(above).or(self.points.first()).map(|&(_, node)| node as usize)
    }

    /// The part of all hashes that each node owns.
    pub fn shares(&self) -> Vec<f64> {
        const CIRCLE: f64 = (1u64 << 32) as f64;
        let mut shares = vec![0.0; self.points.len() / POINTS_PER_NODE];
        let mut previous = self.points.last().map_or(0.0, |&(last, _)| f64::from(last) - CIRCLE);
        for &(point, node) in &self.points {
            shares[node as usize] += (f64::from(point) - previous) / CIRCLE;
            previous = point.into();
        }
        shares
    }
}

/// LevelDB's Bloom hash.
fn hash(bytes: &[u8]) -> u32 {
    const MULTIPLIER: u32 = 0xc6a4_a793;
    let mix = |hash: u32, word: [u8; 4], shift: u32| {
        let hash = hash.wrapping_add(u32::from_le_bytes(word)).wrapping_mul(MULTIPLIER);
        hash ^ (hash >> shift)
    };
    let seed = 0xbc9f_1d34 ^ (bytes.len() as u32).wrapping_mul(MULTIPLIER);
    let (words, rest) = bytes.as_chunks();
    let hash = words.iter().fold(seed, |hash, &word| mix(hash, word, 16));
    if rest.is_empty() {
        return hash;
    }
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    mix(hash, last, 24)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LABELS: [&str; 4] = ["peer1", "peer2", "peer3", "peer4"];

    #[test]
    fn keys_fall_where_shardcache_puts_them() {
        let three = Ring::new(LABELS.into_iter().take(3));
        let four = Ring::new(LABELS);
        for (key, expected, of_three, of_four) in [
            ("FOO", 0x4213_6c6b, "peer1", "peer4"),
            ("gamma", 0x8890_bf3c, "peer1", "peer4"),
            ("a", 0x286e_9db0, "peer3", "peer3"),
            ("key", 0x9c64_46f4, "peer3", "peer3"),
            ("hello", 0xf795_964e, "peer1", "peer1"),
            ("k3", 0xc157_3106, "peer2", "peer2"),
            ("user:1", 0x5ed0_4429, "peer2", "peer2"),
            ("img/logo.png", 0xe171_53a2, "peer2", "peer2"),
            ("café", 0x3466_250c, "peer1", "peer1"),
            ("1peer1", 0xb435_a5a0, "peer3", "peer3"),
        ] {
            let owner = |ring: &Ring| LABELS[ring.owner(key.as_bytes()).unwrap()];
            assert_eq!(hash(key.as_bytes()), expected, "{key}");
            assert_eq!((owner(&three), owner(&four)), (of_three, of_four), "{key}");
        }
    }

    #[test]
    fn shares_cover_the_ring_and_an_empty_one_has_no_owner() {
        assert!((Ring::new(LABELS).shares().iter().sum::<f64>() - 1.0).abs() < 1e-9);
        assert_eq!(Ring::new([]).owner(b"key"), None);
    }
}
