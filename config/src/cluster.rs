//! The TOML file that describes a cluster.

use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use moneta_abi::media::{MAX_CONTROLLERS, Shape};
use moneta_abi::network::{JUMBO_FRAGMENT_BYTES, MAX_NODES, mtu_for};
use moneta_cluster::{Cluster, Member};
use serde::Deserialize;
use toml::{Spanned, Value};

use crate::file::{parse_toml, read_text};
use crate::names::suggestion;
use crate::units::{parse_size, parse_time};

const MAX_NAME_BYTES: usize = 32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    number: Option<Spanned<i64>>,
    mirror: Option<Spanned<bool>>,
    mtu: Option<Spanned<i64>>,
    timeout: Option<Spanned<Value>>,
    #[serde(default)]
    node: Vec<NodeTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeTable {
    name: Spanned<String>,
    size: Option<Spanned<Value>>,
    controllers: Option<Spanned<i64>>,
    image: Option<Spanned<String>>,
}

#[derive(Debug, PartialEq)]
pub struct ClusterFile {
    pub cluster: Cluster,
    /// Each node's image and its shape, if it has media.
    pub media: Vec<Option<(PathBuf, Shape)>>,
}

pub fn checked_mtu(mtu: i64) -> Result<u64, String> {
    if (1500..=9216).contains(&mtu) {
        Ok(mtu as u64)
    } else {
        Err("give 1500, or up to 9216 for jumbo frames".into())
    }
}

/// What a person would have typed for a value that may be a string or a number.
fn as_typed(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// A value's line, for mistakes in it.
struct Lines<'a>(&'a str);

impl Lines<'_> {
    fn check<T, U>(
        &self,
        key: &str,
        value: &Spanned<T>,
        check: impl FnOnce(&T) -> Result<U, String>,
    ) -> Result<U> {
        let line = self.0[..value.span().start].matches('\n').count() + 1;
        let written = self.0[value.span()].escape_debug().to_string().replace("\\\"", "\"");
        check(value.get_ref()).map_err(|remedy| anyhow!("line {line}: {key} = {written}: {remedy}"))
    }

    fn optional<T, U>(
        &self,
        key: &str,
        value: &Option<Spanned<T>>,
        check: impl FnOnce(&T) -> Result<U, String>,
    ) -> Result<Option<U>> {
        value.as_ref().map(|value| self.check(key, value, check)).transpose()
    }
}

fn require(holds: bool, remedy: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(remedy.into()) }
}

/// Adds to the parser's message for the mistakes that are made with TOML's tables.
fn with_remedy(problem: String) -> anyhow::Error {
    let is_misplaced = |key| problem.contains(&format!("unknown field `{key}`"));
    if ["number", "mirror", "mtu", "timeout"].into_iter().any(is_misplaced) {
        anyhow!(
            "{}. Put it above the first [[node]]",
            problem.split(". Did you").next().unwrap_or(&problem)
        )
    } else if problem.contains("| [node]") {
        anyhow!("{problem}. Start each node with [[node]]")
    } else {
        anyhow!(problem)
    }
}

impl ClusterFile {
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display();
        let text = read_text(path).map_err(|error| {
            anyhow!("cannot read {name}: {error}. Name the cluster's TOML file")
        })?;
        Self::parse(&text, path.parent().unwrap_or(path)).with_context(|| name.to_string())
    }

    /// Images are found from `folder`.
    fn parse(text: &str, folder: &Path) -> Result<Self> {
        let written: Document = parse_toml(text).map_err(with_remedy)?;
        let lines = Lines(text);
        let number = lines.optional("number", &written.number, |&number| {
            u16::try_from(number)
                .ok()
                .filter(|&number| number > 0)
                .ok_or_else(|| "give 1 to 65535".into())
        })?;
        let mut description =
            Self { cluster: Cluster::new(number.unwrap_or(1), Vec::new()), media: Vec::new() };
        written.node.iter().try_for_each(|node| description.add(&lines, node, folder))?;
        let with_media = description.media.iter().flatten().count();
        ensure!(
            with_media > 0,
            "no node has media. Add lines such as:\n  [[node]]\n  name = \"a\"\n  size = \"1G\""
        );

        let cluster = &mut description.cluster;
        let mirror = |&mirror: &bool| {
            require(!mirror || with_media > 1, "mirroring needs two nodes that have a size")
                .map(|()| mirror)
        };
        cluster.mirror = lines.optional("mirror", &written.mirror, mirror)?.unwrap_or(false);
        cluster.jumbo = lines.optional("mtu", &written.mtu, |&mtu| checked_mtu(mtu))?
            >= Some(mtu_for(JUMBO_FRAGMENT_BYTES));
        cluster.timeout = lines.optional("timeout", &written.timeout, |value| {
            let timeout = parse_time(&as_typed(value))?;
            require(
                (Duration::from_micros(20)..=Duration::from_secs(1)).contains(&timeout),
                "give 20us to 1s",
            )
            .map(|()| timeout)
        })?;
        Ok(description)
    }

    fn add(&mut self, lines: &Lines, node: &NodeTable, folder: &Path) -> Result<()> {
        let nodes = &self.cluster.nodes;
        let name = lines.check("name", &node.name, |name| {
            let is_plain =
                name.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter));
            require(
                is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()),
                "give up to 32 letters, digits, - and _",
            )?;
            require(nodes.iter().all(|other| other.name != *name), "another node has that name")?;
            require(nodes.len() < MAX_NODES, "a cluster has at most 16 nodes")
                .map(|()| name.clone())
        })?;
        let has_size = || {
            require(
                node.size.is_some(),
                "a node without a size has no media. Add one, such as size = \"1G\"",
            )
        };
        let controllers = lines.optional("controllers", &node.controllers, |&count| {
            has_size()
                .and(require((1..=MAX_CONTROLLERS as i64).contains(&count), "give 1 to 8"))
                .map(|()| count as usize)
        })?;
        let shape = lines.optional("size", &node.size, |value| {
            moneta_image::shape_for(
                parse_size(&as_typed(value))?,
                controllers.unwrap_or(MAX_CONTROLLERS),
            )
            .map_err(|error| error.to_string())
        })?;
        let unshared = |file: &str| {
            let path: PathBuf =
                folder.join(file).components().filter(|part| *part != Component::CurDir).collect();
            require(
                !file.to_lowercase().ends_with(".toml"),
                "name a file for the node's data, such as a.img",
            )?;
            require(
                self.media.iter().flatten().all(|(other, _)| *other != path),
                "another node has that image",
            )
            .map(|()| path)
        };
        let named = lines.optional("image", &node.image, |file| {
            has_size().and(require(!file.is_empty(), "name a file")).and_then(|()| unshared(file))
        })?;
        let usual = || lines.check("name", &node.name, |name| unshared(&format!("{name}.img")));
        let media = shape
            .map(|shape| Ok::<_, anyhow::Error>((named.map_or_else(usual, Ok)?, shape)))
            .transpose()?;
        self.cluster.nodes.push(Member { name, bytes: shape.map_or(0, Shape::capacity) });
        self.media.push(media);
        Ok(())
    }

    pub fn node_named(&self, name: &str) -> Result<usize> {
        let names = self.cluster.nodes.iter().map(|node| &*node.name);
        let found = names.clone().position(|known| known == name);
        found.with_context(|| {
            format!(
                "the cluster has no node {name:?}. Its nodes are {}{}",
                names.clone().collect::<Vec<_>>().join(", "),
                suggestion(name, names)
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = "mirror = true\nmtu = 9000\ntimeout = \"250µs\"\n\n[[node]]\nname = \"a\"\nsize = \"8M\"\n\n\
                        [[node]]\nname = \"b\"\nsize = 4194304\nimage = \"x.img\"\n\n[[node]]\nname = \"nic\"\n";

    #[test]
    fn a_file_from_windows_reads_the_same() {
        let expected = ClusterFile::parse(GOOD, Path::new("d")).unwrap();
        assert_eq!(
            expected.cluster.nodes.iter().map(|node| node.bytes >> 20).collect::<Vec<_>>(),
            [8, 4, 0]
        );
        assert!(
            expected.cluster.jumbo && expected.media[0].as_ref().unwrap().0 == Path::new("d/a.img")
        );
        let text = format!("\u{feff}{}", GOOD.replace('\n', "\r\n"));
        for bytes in
            [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.clone().into_bytes()]
        {
            assert_eq!(
                ClusterFile::parse(&crate::file::text_of(&bytes), Path::new("d")).unwrap(),
                expected
            );
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (from, to, line, cause) in [
            ("mirror", "miror", 1, "Did you mean `mirror`?"),
            ("true", "\"yes\"", 1, "expected a boolean"),
            ("9000", "900", 2, "give 1500"),
            ("\"250µs\"", "250", 3, "with its unit"),
            ("\"8M\"", "\"8X\"", 7, "such as 512"),
            ("\"8M\"", "8M", 7, "in straight quotes"),
            ("4194304", "\"65G\"", 11, "64 GiB"),
            ("\"b\"", "\"a\"", 10, "another node has that name"),
            ("\"b\"", "\"b=c\"", 10, "letters, digits"),
            ("x.img", "a.img", 12, "another node has that image"),
            ("x.img", "./a.img", 12, "another node has that image"),
            ("x.img", "cluster.toml", 12, "a file for the node's data"),
            ("image = \"x.img\"", "mtu = 1500", 12, "above the first [[node]]"),
            ("[[node]]\nname = \"b\"", "[node]\nname = \"b\"", 9, "each node with [[node]]"),
            ("\"b\"", "b", 10, "in straight quotes"),
            ("size = 4194304\n", "\n", 12, "has no media"),
            ("size = \"8M\"\n", "\n", 1, "needs two nodes"),
            ("name = \"nic\"", "", 14, "missing field `name`"),
        ] {
            let problem = ClusterFile::parse(&GOOD.replacen(from, to, 1), Path::new(""))
                .unwrap_err()
                .to_string();
            assert!(
                problem.contains(&format!("line {line}")) && problem.contains(cause),
                "{to}: {problem}"
            );
        }
    }
}
