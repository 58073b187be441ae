//! Which facts of a set are no longer true.

use super::set::Part;
use super::{Answer, Fact, Facts, HostFiles, Sha256};

impl HostFiles {
    /// Each with today's answer, if that can be known. Nothing for a set that the store has lost.
    pub fn outdated(&self, id: Sha256) -> Vec<(Fact, Option<Answer>)> {
        if self.holding(id).is_some() {
            return Vec::new();
        }
        let survey = self.survey();
        let parts = self.read(id).and_then(|bytes| Facts::decode(&bytes)).unwrap_or_default();
        let broken = parts.into_iter().filter(|id| {
            survey.checked_parts.get(id, || self.holding_part(*id, &survey)).is_none()
        });
        let facts = broken.filter_map(|id| Some(Part::decode(id, &self.read(id)?)?.facts));
        let check = |fact: Fact| {
            let ask = || self.inspector.answer(&fact.question, None);
            let now = survey.answers.get(&fact.question, ask);
            (now.as_ref() != Some(&fact.answer)).then_some((fact, now))
        };
        facts.flatten().filter_map(check).collect()
    }
}
