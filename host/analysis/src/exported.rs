//! The result of an export target, with the content of its artifacts, as `serve` hands it out.

use anyhow::Result;
use belljar_store::{Hash, Object};

use super::export_values::{Entry, Stored};
use super::export_wire;

pub struct Exported {
    pub(super) entry: Entry,
    /// Every artifact in it, provided ones too.
    pub objects: Vec<Object>,
}

impl Exported {
    /// The target's own artifacts, sorted by path.
    pub fn artifacts(&self) -> impl Iterator<Item = (&str, Object)> {
        let staged = match self.entry.values.last() {
            Some(Stored::Result { artifacts, .. }) => &artifacts[..],
            _ => &[],
        };
        staged
            .iter()
            .filter_map(|(path, number)| Some((&**path, *self.objects.get(*number as usize)?)))
    }

    /// justbuild counts an entry's own key among those that it implies.
    pub fn to_wire(&self, key: Hash) -> Result<String> {
        let implied = self.entry.implied.iter().cloned().chain([key.to_string()]);
        export_wire::encode(&self.entry.values, &self.objects, implied.collect())
    }
}
