//! Reduces a crate's manifest to what building its library takes, outside any workspace.

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, InlineTable, Item, Table, Value};

const PACKAGE_KEYS: [&str; 6] = [
    "name",
    "version",
    "description",
    "edition",
    "rust-version",
    "license",
];

const DEPENDENCY_TABLES: [&str; 2] = ["dependencies", "build-dependencies"];

/// Dependencies lose their paths, so that the project's patches decide where each comes from.
pub fn standalone(manifest: &DocumentMut, workspace: Option<&DocumentMut>) -> Result<DocumentMut> {
    let inherited = |section: &str, key: &str| {
        workspace
            .and_then(|root| root.get("workspace")?.get(section)?.get(key))
            .with_context(|| format!("the workspace does not define {section}.{key}"))
    };

    let mut result = DocumentMut::new();
    let package = table(&mut result, &["package"]);
    for key in PACKAGE_KEYS {
        if let Some(own) = manifest.get("package").and_then(|package| package.get(key)) {
            let inherits = own.get("workspace").is_some();
            package[key] = if inherits {
                inherited("package", key)?
            } else {
                own
            }
            .clone();
        }
    }
    for section in ["lib", "features"] {
        for (key, setting) in entries(manifest.get(section)) {
            table(&mut result, &[section])[key] = setting.clone();
        }
    }

    let platforms = entries(manifest.get("target")).map(|(cfg, item)| (vec!["target", cfg], item));
    for (prefix, scope) in [(vec![], manifest.as_item())].into_iter().chain(platforms) {
        for kind in DEPENDENCY_TABLES {
            for (name, own) in entries(scope.get(kind)) {
                let mut dependency = InlineTable::new();
                if own.get("workspace").is_some() {
                    merge(&mut dependency, inherited("dependencies", name)?);
                }
                merge(&mut dependency, own);
                table(&mut result, &[&prefix[..], &[kind]].concat())[name] = dependency.into();
            }
        }
    }
    Ok(result)
}

/// The entries of a table, however it is written. Anything else has none.
pub fn entries(table: Option<&Item>) -> impl Iterator<Item = (&str, &Item)> {
    table
        .and_then(Item::as_table_like)
        .into_iter()
        .flat_map(|table| table.iter())
}

/// The table at `path`. It is created if missing, and expanded if written inline.
pub fn table<'a>(document: &'a mut DocumentMut, path: &[&str]) -> &'a mut Table {
    path.iter().fold(document.as_table_mut(), |parent, key| {
        let slot = &mut parent[key];
        let mut table = std::mem::take(slot).into_table().unwrap_or_default();
        table.set_implicit(true);
        *slot = Item::Table(table);
        slot.as_table_mut().expect("a table was just put there")
    })
}

/// Features add up. Any other key replaces the inherited one.
fn merge(dependency: &mut InlineTable, declaration: &Item) {
    if let Some(version) = declaration.as_str() {
        dependency.insert("version", version.into());
    }
    for (key, setting) in entries(Some(declaration)) {
        match (key, dependency.get_mut(key), setting.as_value()) {
            ("path" | "workspace", _, _) | (_, _, None) => {}
            (_, Some(Value::Array(features)), Some(Value::Array(more))) => {
                features.extend(more.iter().cloned());
                features.fmt();
            }
            (_, _, Some(setting)) => drop(dependency.insert(key, setting.clone())),
        }
    }
    dependency.fmt();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inherits_from_the_workspace_and_drops_what_a_library_does_not_need() {
        let workspace = r#"
[workspace.package]
version = "1.2.3"
[workspace.dependencies]
near = { path = "near", version = "1", features = ["a"] }
far = "2"
"#;
        let manifest = r#"
[package]
name = "x"
version.workspace = true
readme = "README.md"
[dependencies]
near = { workspace = true, optional = true, features = ["b"] }
[target.'cfg(unix)'.dependencies]
far.workspace = true
[dev-dependencies]
absent.workspace = true
[[bench]]
name = "absent"
"#;
        let expected = r#"[package]
name = "x"
version = "1.2.3"

[dependencies]
near = { version = "1", features = ["a", "b"], optional = true }

[target."cfg(unix)".dependencies]
far = { version = "2" }
"#;
        let result = standalone(
            &manifest.parse().unwrap(),
            Some(&workspace.parse().unwrap()),
        );
        assert_eq!(result.unwrap().to_string(), expected);
    }
}
