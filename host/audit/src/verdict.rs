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
use crate::culprit::Culprit;
use crate::sample::RunSample;
use crate::search::SearchPlan;
use crate::trials::RunVariations;

/// The version must be raised whenever the search, a variation or the record changes. The record
/// names variations and exits by their positions in their enums, so a new order is a change too.
const KEY_DOMAIN: &str = "audit verdict 5";

/// A verdict is kept for at most so many days, so that its varied clock is still a year ahead.
const DAYS_OF_VALIDITY: u32 = 32;

pub struct ActionVerdict {
    pub flaws: Vec<Flaw>,
    /// The search ended before it had blamed or cleared these. Such a verdict is not cached.
    pub undecided: Variations,
    pub unapplied: Vec<UnappliedVariation>,
    /// A verdict from the cache took no reruns.
    pub reruns: usize,
}

/// A flaw is a cause, with two runs that show it.
pub struct Flaw {
    pub cause: FlawCause,
    pub settings: [RunVariations; 2],
    pub samples: [RunSample; 2],
    /// The cause changes the outputs with these numbers. The list is empty if the cause decides
    /// whether the action succeeds.
    pub outputs: Vec<usize>,
    /// A command or a Ninja step has one output for all its files, and the cause changes these.
    pub products: Vec<String>,
    pub culprits: Vec<Culprit>,
}

/// This is the data of a verdict's record. The record's objects are, for each sample in turn, its
/// stderr and then its outputs.
#[derive(Serialize, Deserialize)]
struct VerdictRecord {
    flaws: Vec<FlawRecord>,
    unapplied: Vec<UnappliedVariation>,
}

#[derive(Serialize, Deserialize)]
struct FlawRecord {
    cause: FlawCause,
    settings: [RunVariations; 2],
    /// This says how each ended, and how many outputs it has.
    samples: [(ActionExit, usize); 2],
    outputs: Vec<usize>,
    products: Vec<String>,
    culprits: Vec<Culprit>,
}

/// Returns the key of a verdict on what an action has `built`. It leaves out the host's files,
/// with which the cache itself guards a verdict.
pub fn key(
    action_key: &[u8],
    built: &RunSample,
    judged: &[usize],
    plan: SearchPlan,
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
        .number(plan.reruns as u64)
        .list(plan.varied.iter().map(|it| FlawCause::Varied(it).name()))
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
        locale,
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
        .list(locale)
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
        let flaws = self.flaws.iter().map(|it| FlawRecord {
            cause: it.cause,
            settings: it.settings,
            samples: it.samples.each_ref().map(&mut sample),
            outputs: it.outputs.clone(),
            products: it.products.clone(),
            culprits: it.culprits.clone(),
        });
        let stored = VerdictRecord { flaws: flaws.collect(), unapplied: self.unapplied.clone() };
        // An empty stderr has not been stored.
        for empty in objects.iter().filter(|object: &&Object| object.size == 0) {
            cache.store().put(empty.kind, b"")?;
        }
        let record = Record { objects, data: postcard::to_allocvec(&stored)? };
        cache.insert(Table::Verdicts, [(key, (record, facts))])
    }

    fn decode(Record { objects, data }: Record) -> Option<Self> {
        let VerdictRecord { flaws, unapplied } = postcard::from_bytes(&data).ok()?;
        let mut objects = objects.into_iter();
        let mut sample = |(exit, count)| {
            let stderr = objects.next()?;
            let outputs = (0..count).map(|_| objects.next()).collect::<Option<_>>()?;
            Some(RunSample { exit, outputs, stderr, processes: None })
        };
        let flaws = flaws.into_iter().map(
            |FlawRecord { cause, settings, samples, outputs, products, culprits }| {
                let samples = [sample(samples[0])?, sample(samples[1])?];
                Some(Flaw { cause, settings, samples, outputs, products, culprits })
            },
        );
        let flaws = flaws.collect::<Option<_>>()?;
        Some(Self { flaws, undecided: Variations::NONE, unapplied, reruns: 0 })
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
        let built = RunSample {
            exit: ActionExit::Code(0),
            outputs: vec![log, program],
            stderr,
            processes: None,
        };
        let (varied, max_reruns) = (Variations::ALL, None);
        let plan =
            SearchPlan { varied, reruns: 2, max_reruns, is_quick: false, expects_listings: false };
        let key_on = |day| key(b"action", &built, &[1], plan, day);
        assert_eq!(key_on(20_000), key_on(20_031));
        assert_ne!(key_on(20_000), key_on(20_032));
        assert_eq!(
            hex::encode(key_on(20_000)),
            "cf80c0f599bfdfeebf8794fa485e6f4bde6619dfb758495098178ce9dc899e78"
        );
    }
}
