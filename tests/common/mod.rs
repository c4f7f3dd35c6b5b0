//! What the seeded tests share.

/// A number from the environment, which makes a run longer or picks other cases.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}
