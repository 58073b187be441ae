//! Records the look-ups of one analysis in the target-level cache, and what came of them.
//!
//! A saved analysis is reused only if each of them comes out the same again.

use belljar_base::key::KeyEncoder;
use serde::{Deserialize, Serialize};

use crate::export_values::ExportValue;
use crate::name::TargetName;
use crate::wit::belljar::build::cas;

#[derive(Default)]
pub struct LookupLog {
    pub all: Vec<LoggedLookup>,
    /// This gives, for each handle, the position of its look-up in `all`.
    positions: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub struct LoggedLookup {
    pub target: TargetName,
    pub configuration: String,
    pub outcome: LookupOutcome,
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub enum LookupOutcome {
    NotEligible,
    Nothing,
    Entry([u8; 32]),
}

impl LookupLog {
    pub fn start(&mut self, target: TargetName, configuration: String, is_eligible: bool) {
        self.positions.extend(is_eligible.then_some(self.all.len()));
        let outcome = if is_eligible { LookupOutcome::Nothing } else { LookupOutcome::NotEligible };
        self.all.push(LoggedLookup { target, configuration, outcome });
    }

    pub fn end(&mut self, handle: u32, result: Option<&cas::ExportResult>) {
        self.all[self.positions[handle as usize]].outcome = LookupOutcome::of(result);
    }
}

impl LookupOutcome {
    pub fn of(result: Option<&cas::ExportResult>) -> Self {
        let Some(result) = result else { return Self::Nothing };
        // The values are hashed in the JSON form in which the cache stores them.
        let values = result.values.iter().map(|value| {
            let value = ExportValue::from_guest(value.clone(), &mut |artifact| artifact);
            serde_json::to_vec(&value).expect("plain data can be written as JSON")
        });
        Self::Entry(KeyEncoder::new("export result 1").list(values).finish())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_of_a_result_is_pinned() {
        let values = vec![cas::Value::Null, cas::Value::Artifact(7), cas::Value::Items(vec![0, 1])];
        let LookupOutcome::Entry(hash) = LookupOutcome::of(Some(&cas::ExportResult { values }))
        else {
            panic!("a result is an entry")
        };
        assert_eq!(
            hex::encode(hash),
            "0aea239e984b3fd33063f812b684e5e73dbde11b2566a44b548a83790935b318"
        );
    }
}
