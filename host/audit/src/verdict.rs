//! Defines the verdict on one action, and how it is cached.

use std::sync::Arc;

use anyhow::Result;
use belljar_base::key::KeyEncoder;
use belljar_build::host_files::HostFacts;
use belljar_build::result_cache::ResultCache;
use belljar_executor::{
    ActionExit, LimitedResource, MachineProfile, UnappliedVariation, Variations,
};
use belljar_store::{Object, Record, Table};
use serde::{Deserialize, Serialize};

use crate::cause::FlawCause;
use crate::sample::RunSample;
use crate::search::Evidence;
use crate::trials::RunVariations;

/// The version must be raised whenever the search, a variation or the record changes. The record
/// names variations and exits by their positions in their enums, so a new order is a change too.
const KEY_DOMAIN: &str = "audit verdict 4";

/// A verdict is kept for at most so many days, so that its varied clock is still a year ahead.
const DAYS_OF_VALIDITY: u32 = 32;

pub struct ActionVerdict {
    /// A clean action has no evidence.
    pub evidence: Vec<Evidence>,
    pub unapplied: Vec<UnappliedVariation>,
    /// A verdict from the cache took no reruns.
    pub reruns: usize,
}

/// This is the data of a verdict's record. The record's objects are, for each sample in turn, its
/// stderr and then its outputs.
#[derive(Serialize, Deserialize)]
struct VerdictRecord {
    evidence: Vec<EvidenceRecord>,
    unapplied: Vec<UnappliedVariation>,
}

#[derive(Serialize, Deserialize)]
struct EvidenceRecord {
    cause: FlawCause,
    settings: [RunVariations; 2],
    /// This says how each ended, and how many outputs it has.
    samples: [(ActionExit, usize); 2],
    outputs: Vec<usize>,
}

/// Returns the key of a verdict on what an action has `built`. It leaves out the host's files,
/// with which the cache itself guards a verdict.
pub fn key(
    action_key: &[u8],
    built: &RunSample,
    judged: &[usize],
    reruns: usize,
    day: u32,
) -> [u8; 32] {
    let (ending, code) = match built.exit {
        ActionExit::Code(code) => ("code", code),
        ActionExit::Signal(signal) => ("signal", signal),
        ActionExit::TimedOut => ("timeout", 0),
        ActionExit::Exceeded(LimitedResource::Memory) => ("memory", 0),
        ActionExit::Exceeded(LimitedResource::Processes) => ("processes", 0),
        ActionExit::Exceeded(LimitedResource::Output) => ("output", 0),
    };
    KeyEncoder::new(KEY_DOMAIN)
        .list([Variations::NONE, Variations::ALL].map(|set| machine_key(set.machine_profile())))
        .number(day / DAYS_OF_VALIDITY)
        .number(reruns as u64)
        .field(action_key)
        .field(ending)
        .number(code)
        .list(judged.iter().map(|number| built.outputs[*number].to_string()))
        .finish()
}

fn machine_key(machine: MachineProfile) -> [u8; 32] {
    // The pattern names every field, so that a new one cannot be forgotten here.
    let MachineProfile {
        clock,
        nanoseconds,
        directory,
        user,
        id,
        host,
        kernel,
        umask,
        zone,
        first_pid,
        input_mtime,
    } = machine;
    KeyEncoder::new("machine profile")
        .number(clock)
        .number(nanoseconds)
        .field(directory)
        .field(user)
        .number(id)
        .field(host)
        .list(kernel)
        .number(umask)
        .list(zone.map(|(name, _)| name))
        .number(zone.map_or(0, |(_, offset)| offset))
        .number(first_pid)
        .number(input_mtime)
        .finish()
}

impl ActionVerdict {
    pub fn lookup(cache: &ResultCache, key: &[u8]) -> Result<Option<Self>> {
        Ok(cache.lookup(Table::Verdicts, key)?.and_then(|(record, _)| Self::decode(record)))
    }

    pub fn insert(&self, cache: &ResultCache, key: &[u8], facts: Arc<HostFacts>) -> Result<()> {
        let mut objects = Vec::new();
        let mut sample = |sample: &RunSample| {
            objects.extend([&sample.stderr].into_iter().chain(&sample.outputs));
            (sample.exit, sample.outputs.len())
        };
        let evidence = self.evidence.iter().map(|it| EvidenceRecord {
            cause: it.cause,
            settings: it.settings,
            samples: it.samples.each_ref().map(&mut sample),
            outputs: it.outputs.clone(),
        });
        let stored =
            VerdictRecord { evidence: evidence.collect(), unapplied: self.unapplied.clone() };
        // An empty stderr has not been stored.
        for empty in objects.iter().filter(|object: &&Object| object.size == 0) {
            cache.store().put(empty.kind, b"")?;
        }
        let record = Record { objects, data: postcard::to_allocvec(&stored)? };
        cache.insert(Table::Verdicts, [(key, (record, facts))])
    }

    fn decode(Record { objects, data }: Record) -> Option<Self> {
        let VerdictRecord { evidence, unapplied } = postcard::from_bytes(&data).ok()?;
        let mut objects = objects.into_iter();
        let mut sample = |(exit, count)| {
            let stderr = objects.next()?;
            let outputs = (0..count).map(|_| objects.next()).collect::<Option<_>>()?;
            Some(RunSample { exit, outputs, stderr })
        };
        let evidence = evidence.into_iter().map(|it| {
            let samples = [sample(it.samples[0])?, sample(it.samples[1])?];
            Some(Evidence { cause: it.cause, settings: it.settings, samples, outputs: it.outputs })
        });
        Some(Self { evidence: evidence.collect::<Option<_>>()?, unapplied, reruns: 0 })
    }
}

#[cfg(test)]
mod tests {
    use belljar_store::Kind;

    use super::*;

    #[test]
    fn the_key_is_pinned_and_expires() {
        let [stderr, log, program] =
            ["", "log", "program"].map(|text| Object::of(Kind::File, text.as_bytes()));
        let built = RunSample { exit: ActionExit::Code(0), outputs: vec![log, program], stderr };
        let key_on = |day| key(b"action", &built, &[1], 2, day);
        assert_eq!(key_on(20_000), key_on(20_031));
        assert_ne!(key_on(20_000), key_on(20_032));
        assert_eq!(
            hex::encode(key_on(20_000)),
            "3a364c68d210a40eaac40c76c64f3bd18ea870a4f7ba736f4685797ff962cfb2"
        );
    }
}
