//! The profile that `AWS_PROFILE` names, or else the default one, from the files that AWS's own tools write.

use std::collections::HashMap;
use std::path::PathBuf;
use std::{env, fs};

pub struct Profile {
    pub name: String,
    settings: HashMap<String, String>,
}

impl Profile {
    /// A file that cannot be read adds no settings.
    pub fn load() -> Self {
        let name = env::var("AWS_PROFILE").ok().filter(|name| !name.is_empty()).unwrap_or_else(|| "default".into());
        let read = |variable, file| {
            let path =
                env::var_os(variable).map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".aws").join(file)));
            path.and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default()
        };
        let mut settings = section(&read("AWS_CONFIG_FILE", "config"), &name);
        settings.extend(section(&read("AWS_SHARED_CREDENTIALS_FILE", "credentials"), &name));
        Self { name, settings }
    }

    pub fn get(&self, setting: &str) -> Option<&str> {
        self.settings.get(setting).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// Whether the profile has keys to sign with. Beside a role, keys are only the means to assume it.
    pub fn has_keys(&self) -> bool {
        ["aws_access_key_id", "aws_secret_access_key"].iter().all(|key| self.get(key).is_some())
            && self.get("role_arn").is_none()
    }
}

/// Returns the settings under `[name]` or `[profile name]`, without those that are nested under another.
fn section(text: &str, name: &str) -> HashMap<String, String> {
    let (mut settings, mut is_inside) = (HashMap::new(), false);
    // The indentation of the last setting, if that had no value. Settings that are indented more belong to it.
    let mut parent_indent = None;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
        if let Some((header, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_inside = header.trim().strip_prefix("profile ").unwrap_or(header).trim() == name;
            parent_indent = None;
        } else if is_inside
            && !line.starts_with(['#', ';'])
            && parent_indent.is_none_or(|parent| indent <= parent)
            && let Some((key, value)) = line.split_once('=')
        {
            parent_indent = if value.is_empty() { Some(indent) } else { None };
            settings.insert(key.trim().to_lowercase(), value.trim().into());
        }
    }
    settings
}
