//! No files of a crate import each other in a circle, and no protocol knows the engine.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, UseTree, Visibility};

/// From the crate's root.
type ModulePath = Vec<String>;

/// What a file mentions, outside its tests.
#[derive(Default)]
struct Mentions {
    children: Vec<String>,
    paths: Vec<Vec<String>>,
    /// What `pub use` offers, by name. That alone is no dependency.
    offers: BTreeMap<String, Vec<String>>,
}

fn leaves(tree: &UseTree, mut path: Vec<String>, found: &mut Vec<(String, Vec<String>)>) {
    let (name, ident) = match tree {
        UseTree::Path(step) => {
            path.push(step.ident.to_string());
            return leaves(&step.tree, path, found);
        }
        UseTree::Group(group) => {
            return (group.items.iter()).for_each(|tree| leaves(tree, path.clone(), found));
        }
        UseTree::Glob(_) => return found.push(("*".into(), path)),
        UseTree::Name(leaf) => (&leaf.ident, &leaf.ident),
        UseTree::Rename(leaf) => (&leaf.rename, &leaf.ident),
    };
    path.push(ident.to_string());
    found.push((name.to_string(), path));
}

impl Visit<'_> for Mentions {
    fn visit_item_mod(&mut self, module: &ItemMod) {
        if module.content.is_none() && module.ident != "tests" {
            self.children.push(module.ident.to_string());
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        let mut found = Vec::new();
        leaves(&item.tree, Vec::new(), &mut found);
        match item.vis {
            Visibility::Inherited => self.paths.extend(found.into_iter().map(|(_, path)| path)),
            // A macro is offered under its own name.
            _ => (self.offers).extend(found.into_iter().filter(|(_, path)| path.len() > 1)),
        }
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let steps = path.segments.iter().map(|step| step.ident.to_string());
        self.paths.push(steps.collect());
        visit::visit_path(self, path);
    }
}

struct Crate(BTreeMap<ModulePath, Mentions>);

impl Crate {
    /// `source` gives a module's text.
    fn read(source: impl Fn(&[String]) -> String) -> Self {
        let (mut files, mut unread) = (BTreeMap::new(), vec![ModulePath::new()]);
        while let Some(module) = unread.pop() {
            let mut mentions = Mentions::default();
            mentions.visit_file(&syn::parse_file(&source(&module)).unwrap());
            let children = mentions.children.iter().cloned();
            unread.extend(children.map(|child| [module.clone(), vec![child]].concat()));
            files.insert(module, mentions);
        }
        Self(files)
    }

    /// The file that defines what `path` means in `from`. `None` for another crate's.
    fn resolve(&self, from: &ModulePath, path: &[String]) -> Option<ModulePath> {
        let mut at = from.clone();
        for (number, step) in path.iter().enumerate() {
            let is_last = number + 1 == path.len();
            let file = &self.0[&at];
            match step.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                // Alone, the name of a module is a variable.
                _ if file.children.contains(step) && (number > 0 || !is_last) => {
                    at.push(step.clone());
                }
                _ if file.offers.contains_key(step) => {
                    let rest = [&file.offers[step], &path[number + 1..]].concat();
                    return self.resolve(&at, &rest);
                }
                _ => return (number > 0).then_some(at),
            }
        }
        Some(at)
    }

    /// Each import that lies on a circle.
    fn circles(&self) -> Vec<String> {
        let mut imports = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (from, file) in &self.0 {
            let resolve = |path: &Vec<_>| Some((self.resolve(from, path)?, path.join("::")));
            let others = file.paths.iter().filter_map(resolve);
            imports.insert(from, others.filter(|(to, _)| to != from).collect());
        }
        let reaches = |start: &ModulePath, goal: &ModulePath| {
            let (mut seen, mut next) = (BTreeSet::new(), vec![start]);
            while let Some(at) = next.pop() {
                next.extend(imports[at].keys().filter(|to| seen.insert(*to)));
            }
            seen.contains(goal)
        };
        let mut found = Vec::new();
        for (from, targets) in &imports {
            let back = targets.iter().filter(|(to, _)| reaches(to, from));
            found.extend(back.map(|(_, path)| format!("{} uses {path}", from.join("/"))));
        }
        found
    }
}

fn crates() -> Vec<PathBuf> {
    let all = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..")).unwrap();
    all.map(|entry| entry.unwrap().path()).collect()
}

fn source_in(folder: &Path, module: &[String]) -> String {
    let path = folder.join("src").join(module.join("/"));
    let names = ["mod.rs", "lib.rs", "main.rs"].map(|name| path.join(name));
    let mut places = names.into_iter().chain([path.with_extension("rs")]);
    let found = places.find_map(|place| fs::read_to_string(place).ok());
    found.unwrap_or_else(|| panic!("no source for {}", path.display()))
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut found = Vec::new();
    for folder in crates() {
        let name = folder.file_name().unwrap().display();
        let circles = Crate::read(|module| source_in(&folder, module)).circles();
        found.extend(circles.iter().map(|import| format!("{name}: {import}")));
    }
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[test]
fn a_circle_is_found_also_behind_a_reexport() {
    let with = |b: &str| {
        Crate::read(|module| match module.concat().as_str() {
            "" => "mod a; mod b; pub use a::A;".into(),
            "a" => "pub struct A(super::b::B);".into(),
            _ => b.into(),
        })
        .circles()
    };
    assert_eq!(with("pub struct B;"), [""; 0]);
    let both = ["a uses super::b::B", "b uses crate::A"];
    assert_eq!(with("use crate::A; pub struct B(Box<A>);"), both);
}

#[test]
fn only_the_server_and_the_programs_depend_on_the_engine() {
    let is_above_the_engine = |folder: &PathBuf| {
        let manifest = fs::read_to_string(folder.join("Cargo.toml")).unwrap();
        let built = manifest.split("[dev-dependencies]").next().unwrap();
        built.contains("\nhotplate-cache") || built.contains("\nhotplate-flash")
    };
    let found = crates().into_iter().filter(is_above_the_engine);
    let names = BTreeSet::from_iter(found.map(|path| path.file_name().unwrap().to_owned()));
    let allowed = ["bench", "cache", "hotplate", "server", "sim"];
    assert_eq!(Vec::from_iter(names), allowed);
}
