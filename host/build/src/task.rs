//! An action with its inputs, on its way to this machine's sandbox or to an endpoint.

use anyhow::Result;

use super::remote::Errand;
use super::runner::{Conditions, NotRun, Run, Runner};
use super::staging::Content;
use crate::cas::Cas;
use belljar_graph::Action;

pub struct Task<'a> {
    runner: &'a Runner,
    action: &'a Action,
    inputs: Content,
    place: Place<'a>,
}

enum Place<'a> {
    /// Without a key, the action cache is neither read nor written.
    Here {
        key: Option<Vec<u8>>,
    },
    Remote(Box<Errand<'a>>),
}

impl Runner {
    pub(super) fn task<'a>(
        &'a self,
        action: &'a Action,
        inputs: Content,
        uses_cache: bool,
    ) -> Result<Task<'a>, NotRun> {
        let remote = self.settings().remote.as_ref();
        let errand = remote.map(|it| it.errand(action, &inputs, self.timeout(action), uses_cache));
        let place = match errand.transpose()?.flatten() {
            Some(errand) => Place::Remote(errand.into()),
            None => Place::Here { key: uses_cache.then(|| self.key(action, &inputs)) },
        };
        Ok(Task { runner: self, action, inputs, place })
    }

    /// Where the inputs and outputs of its actions are.
    pub fn cas(&self) -> Cas {
        let local = || Cas { store: self.store().clone(), client: None };
        self.settings().remote.as_ref().map_or_else(local, |remote| remote.cas.clone())
    }
}

impl Task<'_> {
    pub fn recall(&self) -> Result<Option<Run>> {
        match &self.place {
            Place::Here { key: Some(key) } => self.runner.recall(self.action, key),
            Place::Here { key: None } => Ok(None),
            Place::Remote(errand) => errand.recall(),
        }
    }

    pub fn run(self) -> Result<Run, NotRun> {
        let Self { runner, action, inputs, place } = self;
        match place {
            Place::Here { key: Some(key) } => runner.run(action, inputs, &key),
            Place::Here { key: None } => runner.execute(action, inputs, Conditions::default()),
            Place::Remote(errand) => {
                Ok(runner.in_slot(&runner.settings().slots.remote, || errand.execute())??)
            }
        }
    }
}
