//! Reserved names. One that nothing reads is refused as unsupported, and not as a slip.

const KEYS: &[&str] = &["provider.layout", "shardcache"];

pub(super) fn has_key(path: &str) -> bool {
    KEYS.contains(&path)
}

pub(super) fn has_choice(key: &str, choice: &str) -> bool {
    match key {
        "layout" => choice == "shardcache",
        _ => false,
    }
}
