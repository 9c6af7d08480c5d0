//! Gives the packages that do tokio's work the settings of `[profile.*.package.tokio]`.

use std::collections::{BTreeMap, BTreeSet};

use toml_edit::{DocumentMut, InlineTable};

use crate::addition::Addition;
use crate::bundle::{FLYBALL, FLYBALL_CONTROL};
use crate::manifest::entries;
use crate::packages::{REAL_TOKIO, TOKIO};

/// `documents` are configuration files and the root manifest, the one that prevails first. A
/// package that has settings of its own keeps them.
pub fn like_tokios<'a>(documents: impl Iterator<Item = &'a DocumentMut>) -> Vec<Addition> {
    let mut tokios: BTreeMap<&str, InlineTable> = BTreeMap::new();
    let mut taken = BTreeSet::new();
    for (profile, overrides) in documents.flat_map(|document| entries(document.get("profile"))) {
        for (spec, settings) in entries(overrides.get("package")) {
            let package = spec.split(['@', ':']).next().unwrap_or(spec);
            taken.insert((profile, package));
            for (key, setting) in entries(Some(settings)).filter(|_| package == TOKIO) {
                if let Some(setting) = setting.as_value() {
                    let merged = tokios.entry(profile).or_default();
                    merged.get_or_insert(key, setting.clone());
                    merged.fmt();
                }
            }
        }
    }
    let mut additions = Vec::new();
    for (profile, settings) in tokios {
        for package in [REAL_TOKIO, FLYBALL, FLYBALL_CONTROL] {
            if !taken.contains(&(profile, package)) {
                let path = ["profile", profile, "package", package];
                additions.push(Addition::new(&path, settings.clone()));
            }
        }
    }
    additions
}
