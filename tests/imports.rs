//! No source files import each other in a circle. A re-export counts as an import of the file that
//! defines the item. The sources are as rustfmt leaves them, so plain text search is enough.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A path from a crate's root, such as `["front", "Server"]`.
type ItemPath = Vec<String>;
/// For each file, the files that it imports and one item that it takes from each.
type Graph = BTreeMap<ItemPath, BTreeMap<ItemPath, String>>;

fn is_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// Expands `a::{b, c::{d, e}}` at the start of `text`, and returns what follows it.
fn expand<'a>(mut text: &'a str, mut prefix: ItemPath, paths: &mut Vec<ItemPath>) -> &'a str {
    loop {
        text = text.trim_start();
        if let Some(mut rest) = text.strip_prefix('{') {
            while !rest.trim_start().starts_with('}') {
                rest = expand(rest, prefix.clone(), paths);
                rest = rest[rest.find([',', '}']).unwrap()..].trim_start_matches(',');
            }
            return &rest.trim_start()[1..];
        }
        let end = text.find(|letter| !is_word(letter) && letter != '*').unwrap_or(text.len());
        prefix.push(text[..end].into());
        match text[end..].strip_prefix("::") {
            Some(rest) => text = rest,
            None => {
                paths.push(prefix);
                return &text[end..];
            }
        }
    }
}

#[derive(Default)]
struct Module {
    /// Every path in its code, and those that only `pub use` or `use` names.
    used: Vec<ItemPath>,
    brought_in: Vec<ItemPath>,
}

fn parse(source: &str, own: &[String]) -> Module {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    // An indented `use super` is in a module inside this file, and names the file itself.
    let counts =
        |line: &&str| !line.trim_start().starts_with("//") && !line.contains("    use super::");
    let code: Vec<_> = code.lines().filter(counts).collect();
    let (code, mut module) = (code.join("\n"), Module::default());
    let mut rest = &*code;
    while let Some(at) = rest.find("::") {
        let before = rest[..at].trim_end_matches(is_word);
        let mut paths = Vec::new();
        rest = expand(&rest[before.len()..], Vec::new(), &mut paths);
        for path in paths {
            let ups = path.iter().take_while(|part| *part == "super").count();
            let path = match &*path[0] {
                "crate" => path[1..].to_vec(),
                _ => [&own[..own.len().saturating_sub(ups)], &path[ups..]].concat(),
            };
            if before.ends_with("use ") {
                module.brought_in.push(path.clone());
            }
            if !before.ends_with("pub use ") && !before.ends_with(") use ") {
                module.used.push(path);
            }
        }
    }
    module
}

/// The files that define what a path names. There are several only for a glob.
fn definers(modules: &BTreeMap<ItemPath, Module>, path: &[String]) -> Vec<ItemPath> {
    let depth = (0..=path.len()).rev().find(|&depth| modules.contains_key(&path[..depth])).unwrap();
    let (file, Some(item)) = (&path[..depth], path.get(depth)) else { return Vec::new() };
    let names_it = |other: &&ItemPath| item == "*" || other.last() == Some(item);
    let mut sources = modules[file].brought_in.iter().filter(names_it).peekable();
    let is_own = item == "*" || sources.peek().is_none();
    // A path that leads back into the same file names another crate's item.
    let is_elsewhere = |other: &&ItemPath| {
        !other.starts_with(file) || other.get(..=depth).is_some_and(|it| modules.contains_key(it))
    };
    let followed = sources.filter(is_elsewhere).flat_map(|other| {
        definers(
            modules,
            &[&other[..], if item == "*" { &[][..] } else { &path[depth + 1..] }].concat(),
        )
    });
    followed.chain(is_own.then(|| file.to_vec())).collect()
}

fn graph(modules: &BTreeMap<ItemPath, Module>) -> Graph {
    let imports = |(file, module): (&ItemPath, &Module)| {
        let edges = module.used.iter().flat_map(|path| {
            definers(modules, path).into_iter().map(|definer| (definer, path.join("::")))
        });
        (file.clone(), edges.filter(|(definer, _)| definer != file).collect())
    };
    modules.iter().map(imports).collect()
}

fn leads_to(graph: &Graph, from: &ItemPath, to: &ItemPath) -> bool {
    let (mut seen, mut next) = (BTreeSet::new(), vec![from]);
    while let Some(file) = next.pop() {
        next.extend(graph[file].keys().filter(|&other| seen.insert(other)));
    }
    seen.contains(to)
}

/// The imports that are part of a circle.
fn circular(modules: &BTreeMap<ItemPath, Module>) -> Vec<String> {
    let graph = graph(modules);
    let edges = graph.iter().flat_map(|(file, all)| all.iter().map(move |edge| (file, edge)));
    edges
        .filter(|(file, (other, _))| leads_to(&graph, other, file))
        .map(|(file, (_, item))| format!("crate::{} imports {item}", file.join("::")))
        .collect()
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn modules_of(src: &Path) -> BTreeMap<ItemPath, Module> {
    let module = |file: PathBuf| {
        let name = file.strip_prefix(src).unwrap().with_extension("");
        let mut path: ItemPath = name.iter().map(|part| part.display().to_string()).collect();
        path.pop_if(|last| ["lib", "main", "mod"].contains(&&**last));
        let module = parse(&fs::read_to_string(file).unwrap(), &path);
        (path, module)
    };
    let is_rust = |file: &PathBuf| file.extension().is_some_and(|it| it == "rs");
    files_under(src).into_iter().filter(is_rust).map(module).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let manifest = fs::read_to_string(root.join("Cargo.toml")).unwrap();
    let members = manifest.split("members = [").nth(1).unwrap().split(']').next().unwrap();
    let mut found = Vec::new();
    for member in members.split('"').skip(1).step_by(2).chain(["."]) {
        let circles = circular(&modules_of(&root.join(member).join("src")));
        found.extend(circles.into_iter().map(|import| format!("{member}: {import}")));
    }
    assert!(found.is_empty(), "move what they share to a file of its own:\n{}", found.join("\n"));
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    let circles = |b: &str| {
        let sources = [("", "pub use a::A;"), ("a", "use crate::b::{B, C};"), ("b", b)];
        let module = |(name, source): (&str, &str)| {
            let path: ItemPath = name.split_terminator(' ').map(String::from).collect();
            (path.clone(), parse(source, &path))
        };
        circular(&sources.map(module).into()).len()
    };
    assert_eq!(
        ["use std::fs;", "use super::A;", "let a = crate::A::new();"].map(circles),
        [0, 2, 2]
    );
}
