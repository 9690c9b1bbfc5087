//! Imports point one way: down the table in docs/architecture.md.

use std::path::{Path, PathBuf};

use crate::support::tools::project;

fn sources(directory: &Path) -> Vec<PathBuf> {
    let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let product = paths.filter(|path| path.file_stem().unwrap() != "tests");
    product.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// The modules that a text names by their path from the crate's root.
fn imports(text: &str) -> Vec<&str> {
    let paths = text.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split_once('}').unwrap().0.split(',').map(str::trim).collect(),
        None => vec![rest],
    });
    paths.filter_map(|path| path.split(|each: char| !each.is_alphanumeric()).next()).collect()
}

#[test]
fn each_module_uses_only_those_below_it() {
    let page = std::fs::read_to_string(project("docs/architecture.md")).unwrap();
    let rows: Vec<_> = page.lines().filter_map(|line| line.strip_prefix("| `")?.split(" |").next()).collect();
    let row = |module: &str| {
        let found = rows.iter().position(|row| row.split('`').any(|name| name.strip_suffix('/') == Some(module)));
        found.unwrap_or_else(|| panic!("{module} is not in the table"))
    };
    assert_eq!(imports("use crate::{cli, sql::x}; crate::daemon::y()"), ["cli", "sql", "daemon"]);
    for directory in project("src").read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir())
    {
        let module = directory.file_name().unwrap().to_str().unwrap();
        for file in sources(&directory) {
            for used in imports(&std::fs::read_to_string(&file).unwrap()) {
                assert!(used == module || row(used) > row(module), "{} uses {used}", file.display());
            }
        }
    }
}
