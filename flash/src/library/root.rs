//! A tenant's root record: a few named values that it can find again after any crash.

use std::collections::BTreeMap;

use super::raw::Raw;
use crate::journal::{Journal, damaged};
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"MONETART";

/// The values, by name. A program keeps here where its own metadata is. They must fit in one block together.
pub type Root = BTreeMap<String, Vec<u8>>;

impl Raw {
    /// A new tenant's is empty.
    pub fn root(&mut self) -> Result<Root> {
        self.open_root().map(|(_, root)| root)
    }

    /// Sets one value. It survives a power cut once this returns, and a cut before that leaves the old or the new one.
    pub fn set_root(&mut self, name: &str, value: &[u8]) -> Result<()> {
        if name.starts_with('.') {
            return Err(Error::Refused(
                "names that start with a dot are the library's. Use another".into(),
            ));
        }
        self.change_root(|root| drop(root.insert(name.into(), value.into())))
    }

    pub(super) fn change_root(&mut self, change: impl FnOnce(&mut Root)) -> Result<()> {
        let (mut journal, mut root) = self.open_root()?;
        change(&mut root);
        journal.write(self, &postcard::to_stdvec(&root).expect("it has only text and bytes"))
    }

    fn open_root(&mut self) -> Result<(Journal, Root)> {
        let blocks = self.root_blocks();
        let (journal, record) = Journal::open(self, MAGIC, &blocks)?;
        let root = record.map_or(Ok(Root::new()), |record| postcard::from_bytes(&record));
        Ok((journal, root.map_err(|_| damaged("a tenant's root record makes no sense"))?))
    }
}
