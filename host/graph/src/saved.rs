//! Saves a graph as bytes, so that a later build of this same program need not analyse again.

use std::sync::Arc;

use belljar_json::{SourceText, TextRange};
use belljar_report::{Place, SourceFile};
use indexmap::IndexMap;
use serde::ser::Serializer;
use serde::{Deserialize, Serialize};

use crate::definitions::{DefinitionId, Origin};
use crate::graph::{FxIndexMap, Graph};

/// A saved place is the number of a file among [`PlaceTable`], and a span in it.
pub type SavedPlace = (u32, u32, u32);

/// This table lists the description files that places point into, each once.
#[derive(Default)]
pub struct PlaceTable(IndexMap<*const SourceFile, Arc<SourceFile>>);

impl PlaceTable {
    pub fn save(&mut self, Place { source, span }: &Place) -> SavedPlace {
        let number = self.0.insert_full(Arc::as_ptr(source), source.clone()).0;
        (number as u32, span.start, span.end)
    }

    pub fn restore(&self, (number, start, end): SavedPlace) -> Option<Place> {
        Some(Place {
            source: self.0.get_index(number as usize)?.1.clone(),
            span: TextRange { start, end },
        })
    }
}

impl Graph {
    /// Appends the graph and the `files`, with those that its own places add.
    pub fn save(&self, mut files: PlaceTable, bytes: Vec<u8>) -> postcard::Result<Vec<u8>> {
        let mut place = |origin: &Origin| origin.definition.as_ref().map(|it| files.save(it));
        let origins: Vec<_> = self.origins.iter().map(|it| (it, place(it))).collect();
        let texts = files.0.values().map(|source| (&source.name, source.text.as_str()));
        let paths = self.paths.iter().map(|(path, id)| (&**path, id));
        let tables = (
            (
                &self.repository_names,
                AsSequence(texts),
                origins,
                AsSequence(paths),
                AsSequence(self.layers.iter()),
            ),
            AsSequence(self.artifacts.iter()),
            AsSequence(self.actions.iter()),
            AsSequence(self.trees.iter()),
            AsSequence(self.overlays.iter()),
            AsSequence(self.blobs.iter()),
        );
        postcard::to_extend(&tables, bytes)
    }

    /// Reads back what [`Self::save`] wrote. `self` is an empty graph of the same scheme.
    pub fn restore(self, mut bytes: &[u8]) -> Option<(Self, PlaceTable)> {
        let bytes = &mut bytes;
        let repository_names = take(bytes)?;
        let source = |(name, text): (String, &str)| {
            let source = Arc::new(SourceFile { name, text: SourceText::decode(text.as_bytes()) });
            (Arc::as_ptr(&source), source)
        };
        let files = PlaceTable(take::<Vec<_>>(bytes)?.into_iter().map(source).collect());
        let origin = |(origin, place): (Origin, Option<SavedPlace>)| Origin {
            definition: place.and_then(|place| files.restore(place)),
            ..origin
        };
        let origins = take::<Vec<_>>(bytes)?.into_iter().map(origin).collect();
        let paths =
            take::<Vec<(&str, DefinitionId)>>(bytes)?.into_iter().map(|(it, id)| (it.into(), id));
        let graph = Self {
            repository_names,
            origins,
            paths: paths.collect(),
            layers: take::<Vec<_>>(bytes)?.into_iter().collect(),
            artifacts: table(bytes)?,
            actions: table(bytes)?,
            trees: table(bytes)?,
            overlays: table(bytes)?,
            blobs: table(bytes)?,
            ..self
        };
        Some((graph, files))
    }
}

/// This wrapper serialises an iterator as a vector of its items would be.
struct AsSequence<I>(I);

impl<I: Iterator<Item: Serialize> + Clone> Serialize for AsSequence<I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.clone())
    }
}

fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(value)
}

fn table<'a, K, V>(bytes: &mut &'a [u8]) -> Option<FxIndexMap<K, V>>
where
    K: Deserialize<'a> + std::hash::Hash + Eq,
    V: Deserialize<'a>,
{
    Some(take::<Vec<(K, V)>>(bytes)?.into_iter().collect())
}
