//! The rules that keep the library's source easy to find one's way in.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

type Module = Vec<String>;

/// The text of each module of the library.
fn modules() -> BTreeMap<Module, String> {
    fn add(folder: &Path, parent: &[String], found: &mut BTreeMap<Module, String>) {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_string_lossy().into_owned();
            let own = [parent, std::slice::from_ref(&name)].concat();
            match name.as_str() {
                "bin" => {}
                _ if path.is_dir() => add(&path, &own, found),
                "mod" | "lib" => drop(found.insert(parent.to_vec(), std::fs::read_to_string(path).unwrap())),
                _ => drop(found.insert(own, std::fs::read_to_string(path).unwrap())),
            }
        }
    }
    let mut found = BTreeMap::new();
    add(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut found);
    found
}

/// The paths within the crate that `text` names outside its comments and tests.
fn paths(module: &[String], text: &str) -> Vec<Module> {
    let code = text.split("#[cfg(test)]\nmod tests").next().unwrap().lines().filter(|line| !line.contains("//"));
    let words = code.flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':'));
    let resolve = |word: &str| {
        let (root, rest) = word.split_once("::")?;
        let start = match root {
            "crate" => &[][..],
            "super" => &module[..module.len() - 1],
            "self" => module,
            _ => return None,
        };
        Some(start.iter().cloned().chain(rest.split("::").map(str::to_owned)).collect())
    };
    words.filter_map(resolve).collect()
}

#[test]
fn no_files_or_folders_import_each_other() {
    let modules = modules();
    // An import counts between the two files or folders at which the paths of its ends part.
    let mut imports = BTreeSet::new();
    for (module, text) in &modules {
        for path in paths(module, text) {
            let shared = module.iter().zip(&path).take_while(|(a, b)| a == b).count();
            if shared < path.len() && modules.contains_key(&path[..=shared]) {
                imports.insert((module[..module.len().min(shared + 1)].to_vec(), path[..=shared].to_vec()));
            } else {
                imports.insert((module.clone(), path[..shared].to_vec()));
            }
        }
    }
    assert!(imports.len() > 100);
    loop {
        let importers: BTreeSet<Module> = imports.iter().map(|(importer, _)| importer.clone()).collect();
        let before = imports.len();
        imports.retain(|(_, imported)| importers.contains(imported));
        if imports.len() == before {
            break;
        }
    }
    assert!(imports.is_empty(), "these are in a cycle, or lead to one: {imports:?}");
}

#[test]
fn each_file_has_a_name_of_its_own_and_starts_with_its_job() {
    let mut names = BTreeSet::new();
    for (module, text) in modules().into_iter().filter(|(module, _)| !module.is_empty()) {
        let first = text.lines().next().unwrap();
        assert!(first.starts_with("//! ") && first.ends_with('.'), "{module:?} starts with {first}");
        let is_folder = text.contains("\npub mod ");
        assert!(is_folder || names.insert(module.last().cloned()), "{module:?} has a namesake");
    }
}
