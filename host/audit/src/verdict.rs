//! What the audit of one action came to, and how the store remembers it.

use std::sync::Arc;

use anyhow::Result;
use belljar_executor::{ActionExit, UnappliedVariation, Variations};
use belljar_store::{Object, Record, Table};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Cause;
use super::sample::Sample;
use super::search::Evidence;
use super::trials::Setting;
use belljar_build::host_files::Facts;
use belljar_build::result_cache::ResultCache;

/// To be raised whenever the search, a variation or the record changes.
const VERSION: u32 = 2;

pub struct Verdict {
    /// Empty if the action is clean.
    pub evidence: Vec<Evidence>,
    pub unapplied: Vec<UnappliedVariation>,
    /// Zero if it comes from the cache.
    pub reruns: usize,
}

/// A record's data. Its objects are, for each sample in turn, its stderr and then its outputs.
#[derive(Serialize, Deserialize)]
struct Stored {
    evidence: Vec<StoredEvidence>,
    unapplied: Vec<UnappliedVariation>,
}

#[derive(Serialize, Deserialize)]
struct StoredEvidence {
    cause: Cause,
    settings: [Setting; 2],
    /// How each ended, and how many outputs it has.
    samples: [(ActionExit, usize); 2],
    outputs: Vec<usize>,
}

/// `action` is the action's own key. The cache itself guards a verdict with the host's files.
pub fn key(action: &[u8], built: &Sample, judged: &[usize], reruns: usize) -> Vec<u8> {
    let outputs: Vec<_> = judged.iter().map(|number| built.outputs[*number].to_string()).collect();
    let scenes =
        [Variations::NONE, Variations::ALL].map(|set| format!("{:?}", set.machine_profile()));
    let all = (VERSION, scenes, reruns, action, built.exit, outputs);
    Sha256::digest(postcard::to_allocvec(&all).expect("plain data can be written")).to_vec()
}

impl Verdict {
    pub fn recall(cache: &ResultCache, key: &[u8]) -> Result<Option<Self>> {
        Ok(cache.look_up(Table::Verdicts, key)?.and_then(|(record, _)| Self::decode(record)))
    }

    pub fn record(&self, cache: &ResultCache, key: &[u8], facts: Arc<Facts>) -> Result<()> {
        let mut objects = Vec::new();
        let mut sample = |sample: &Sample| {
            objects.extend([&sample.stderr].into_iter().chain(&sample.outputs));
            (sample.exit, sample.outputs.len())
        };
        let evidence = self.evidence.iter().map(|it| StoredEvidence {
            cause: it.cause,
            settings: it.settings,
            samples: it.samples.each_ref().map(&mut sample),
            outputs: it.outputs.clone(),
        });
        let stored = Stored { evidence: evidence.collect(), unapplied: self.unapplied.clone() };
        // An empty stderr has not been stored.
        for empty in objects.iter().filter(|object: &&Object| object.size == 0) {
            cache.store().put(empty.kind, b"")?;
        }
        let record = Record { objects, data: postcard::to_allocvec(&stored)? };
        cache.record(Table::Verdicts, [(key, (record, facts))])
    }

    fn decode(Record { objects, data }: Record) -> Option<Self> {
        let Stored { evidence, unapplied } = postcard::from_bytes(&data).ok()?;
        let mut objects = objects.into_iter();
        let mut sample = |(exit, count)| {
            let stderr = objects.next()?;
            let outputs = (0..count).map(|_| objects.next()).collect::<Option<_>>()?;
            Some(Sample { exit, outputs, stderr })
        };
        let evidence = evidence.into_iter().map(|it| {
            let samples = [sample(it.samples[0])?, sample(it.samples[1])?];
            Some(Evidence { cause: it.cause, settings: it.settings, samples, outputs: it.outputs })
        });
        Some(Self { evidence: evidence.collect::<Option<_>>()?, unapplied, reruns: 0 })
    }
}
