//! The settings under `nonesuch.`, kept in DataFusion's configuration.

use std::any::Any;
use std::str::FromStr;

use datafusion_common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion_common::{DataFusionError, Result};

use crate::catalog::ReadOptions;
use crate::error::suggestion;
use crate::faq::Engine;

#[derive(Debug, Clone, Default)]
pub struct Settings {
    pub engine: Engine,
    /// The seed of every sample. Without one, each sample is new.
    pub seed: Option<u64>,
    /// The memory limit in bytes. It is `None` in a program's own DataFusion session (see [`crate::install`]). Such a
    /// session has its own memory pool and reads its own files, so it has neither this setting nor those of `csv`.
    pub memory_limit: Option<usize>,
    /// The most rows in one shard. Without it, only the blocks that do not fit in memory are sharded.
    pub shard_rows: Option<usize>,
    /// The options for reading CSV files.
    pub csv: ReadOptions,
    /// The address of the scheduler that runs the session's blocks. It is fixed when the database is opened.
    pub cluster: Option<String>,
    /// Whether the setting `optional_rewrites` is false.
    pub skips_optional_rewrites: bool,
}

impl Settings {
    pub fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    /// Returns the name, the value and the description of each setting that this session has.
    fn values(&self) -> Vec<(&'static str, String, &'static str)> {
        let mut values =
            vec![("engine", self.engine.to_string(), "What runs joins: auto, linear, nested_loop or datafusion")];
        values.push((
            "seed",
            self.seed.map_or("auto".into(), |seed| seed.to_string()),
            "A number that makes samples repeatable, or auto",
        ));
        values.push((
            "shard_rows",
            self.shard_rows.map_or("auto".into(), |rows| rows.to_string()),
            "The rows in a shard on disk, or auto for as many as fit in memory",
        ));
        values.push((
            "optional_rewrites",
            (!self.skips_optional_rewrites).to_string(),
            "Whether DataFusion's optional rewrites run. Without them, queries are slower and give the same rows",
        ));
        if let Some(limit) = self.memory_limit {
            values.push((
                "memory_limit",
                format_bytes(limit),
                "The most memory that running queries may reserve together",
            ));
            values.extend(self.csv.values());
        }
        if let Some(address) = &self.cluster {
            values.push(("cluster", address.clone(), "The scheduler of the cluster that runs joins"));
        }
        values
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "nonesuch";
}

impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let known: Vec<String> = self.values().into_iter().map(|(name, ..)| name.into()).collect();
        let outcome = match key {
            _ if !known.iter().any(|name| name == key) => {
                Err(format!("there is no such setting{}", suggestion(key, known, "settings")))
            }
            "engine" => value.parse().map(|engine| self.engine = engine),
            "seed" => whole_or_auto::<i128>(value).map(|seed| self.seed = seed.map(|seed| seed as u64)),
            "shard_rows" => whole_or_auto(value).map(|rows| self.shard_rows = rows),
            "optional_rewrites" => match value.to_ascii_lowercase().parse::<bool>() {
                Ok(is_on) => {
                    self.skips_optional_rewrites = !is_on;
                    Ok(())
                }
                Err(_) => Err(format!("'{value}' is not true or false")),
            },
            "memory_limit" => parse_bytes(value).map(|limit| self.memory_limit = Some(limit)),
            "cluster" => Err("the cluster is chosen when the database is opened, as with --cluster".into()),
            _ => self.csv.set(key, value),
        };
        outcome.map_err(|why| DataFusionError::Configuration(format!("nonesuch.{key}: {why}")))
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        self.values()
            .into_iter()
            .map(|(name, value, description)| ConfigEntry {
                key: format!("nonesuch.{name}"),
                value: Some(value),
                description,
            })
            .collect()
    }
}

fn whole_or_auto<T: FromStr>(text: &str) -> Result<Option<T>, String> {
    let number = (!text.eq_ignore_ascii_case("auto")).then(|| text.parse()).transpose();
    number.map_err(|_| format!("'{text}' is not a whole number, or auto"))
}

const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// Parses a size such as `600MB` (powers of 1000), or `2GiB` or `2G` (powers of 1024).
pub fn parse_bytes(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
    let unit = unit.trim().to_ascii_uppercase();
    let power = UNITS.iter().position(|known| unit.is_empty() || unit.starts_with(&known[..1]));
    let base = match unit.get(1..) {
        None | Some("" | "IB") => Some(1024f64),
        Some("B") => Some(1000f64),
        Some(_) => None,
    };
    let bytes = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(base.zip(power))
        .map(|(number, (base, power))| number * base.powi(power as i32));
    bytes
        .filter(|bytes| *bytes >= 1.0)
        .map(|bytes| bytes as usize)
        .ok_or_else(|| format!("'{text}' is not a size such as 600MB or 2GiB"))
}

pub fn format_bytes(bytes: usize) -> String {
    let power = (bytes.max(1).ilog(1024) as usize).min(UNITS.len() - 1);
    format!("{} {}", (bytes as f64 / 1024f64.powi(power as i32) * 10.0).round() / 10.0, UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let parsed = ["600MB", "2 GiB", "1.5k", "4096", "7b"].map(|text| parse_bytes(text).unwrap());
        assert_eq!(parsed, [600_000_000, 2 << 30, 1536, 4096, 7]);
        assert!(["", "-1G", "0", "5 apples", "GB", "1é"].iter().all(|text| parse_bytes(text).is_err()));
        assert_eq!(format_bytes(1536 << 20), "1.5 GiB");
    }
}
