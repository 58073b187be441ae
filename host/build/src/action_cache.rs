//! Looks an action up in the action cache, or runs it: in this machine's sandbox or at an endpoint.

use anyhow::Result;
use belljar_base::key::KeyEncoder;
use belljar_graph::Action;
use belljar_store::{Record, Table};

use crate::action_run::{ActionRun, RunConditions, RunError};
use crate::cas::Cas;
use crate::remote::RemoteAction;
use crate::runner::Runner;
use crate::staging::StagedContent;

/// Returns the key of an action. It covers all that the action's process is given, and what is
/// taken from it.
pub fn action_key(action: &Action, inputs: &StagedContent) -> [u8; 32] {
    let key = KeyEncoder::untagged()
        .list([inputs.object().hash.as_bytes()])
        .list(&action.command)
        .list(&action.output_files)
        .list(&action.output_directories)
        .list(action.environment.iter().flat_map(|(name, value)| [name, value]))
        .list(action.execution_properties.iter().flat_map(|(name, value)| [name, value]))
        .list([&action.cwd]);
    action.setting.encoded().into_iter().fold(key, KeyEncoder::list).finish()
}

pub struct ActionTask<'a> {
    runner: &'a Runner,
    action: &'a Action,
    inputs: StagedContent,
    placement: Placement<'a>,
}

enum Placement<'a> {
    /// Without a key, the action cache is neither read nor written.
    Local {
        key: Option<[u8; 32]>,
    },
    Remote(Box<RemoteAction<'a>>),
}

impl ActionTask<'_> {
    pub fn lookup(&self) -> Result<Option<ActionRun>> {
        match &self.placement {
            Placement::Local { key: Some(key) } => self.runner.lookup(self.action, key),
            Placement::Local { key: None } => Ok(None),
            Placement::Remote(remote_action) => remote_action.lookup(),
        }
    }

    pub fn run(self) -> Result<ActionRun, RunError> {
        let Self { runner, action, inputs, placement } = self;
        match placement {
            Placement::Local { key: Some(key) } => runner.execute_and_insert(action, inputs, &key),
            Placement::Local { key: None } => {
                runner.execute(action, inputs, RunConditions::of_build())
            }
            Placement::Remote(remote_action) => {
                Ok(runner
                    .in_slot(&runner.settings().slots.remote, || remote_action.execute())??)
            }
        }
    }
}

impl Runner {
    pub(super) fn task<'a>(
        &'a self,
        action: &'a Action,
        inputs: StagedContent,
        uses_cache: bool,
    ) -> Result<ActionTask<'a>, RunError> {
        let remote = self.settings().remote.as_ref();
        let remote_action =
            remote.map(|it| it.remote_action(action, &inputs, self.timeout(action), uses_cache));
        let placement = match remote_action.transpose()?.flatten() {
            Some(remote_action) => Placement::Remote(remote_action.into()),
            None => Placement::Local { key: uses_cache.then(|| action_key(action, &inputs)) },
        };
        Ok(ActionTask { runner: self, action, inputs, placement })
    }

    /// Returns where the inputs and outputs of its actions are.
    pub fn cas(&self) -> Cas {
        let local = || Cas { store: self.store().clone(), client: None };
        self.settings().remote.as_ref().map_or_else(local, |remote| remote.cas.clone())
    }

    /// Looks a result up. A record's objects are the outputs, then what is not empty of stdout and
    /// stderr. Its data has a byte for each of those two that says whether it is there.
    fn lookup(&self, action: &Action, key: &[u8]) -> Result<Option<ActionRun>> {
        let found =
            if action.no_cache { None } else { self.cache().lookup(Table::Actions, key)? };
        Ok(found.and_then(|(Record { mut objects, data }, facts)| {
            let mut stream = |index| {
                if data.get(index) == Some(&1) { objects.pop() } else { Some(self.no_output()) }
            };
            let (stderr, stdout) = (stream(1)?, stream(0)?);
            (objects.len() == action.outputs().count())
                .then(|| ActionRun::cached(&objects, [stdout, stderr], Some(facts)))
        }))
    }

    /// Executes the action, and caches its result if that is sound.
    fn execute_and_insert(
        &self,
        action: &Action,
        inputs: StagedContent,
        key: &[u8],
    ) -> Result<ActionRun, RunError> {
        let run = self.execute(action, inputs, RunConditions::of_build())?;
        self.insert(action, key, &run)?;
        Ok(run)
    }

    fn insert(&self, action: &Action, key: &[u8], run: &ActionRun) -> Result<()> {
        let Some((mut objects, facts)) = run.cacheable(action) else { return Ok(()) };
        let streams = [run.stdout, run.stderr];
        objects.extend(streams.iter().filter(|stream| stream.size > 0));
        let data = streams.map(|stream| u8::from(stream.size > 0)).into();
        self.cache().insert(Table::Actions, [(key, (Record { objects, data }, facts))])
    }
}

#[cfg(test)]
mod tests {
    use belljar_store::{Kind, Object};

    use super::*;

    /// Results that earlier releases have stored are found only while this key stays the same.
    #[test]
    fn the_key_is_pinned() {
        let action = Action {
            command: vec!["cc".into(), "a.c".into()],
            cwd: "src".into(),
            environment: vec![("PATH".into(), "/bin".into())],
            inputs: [].into(),
            output_files: vec!["a.o".into()],
            output_directories: vec!["logs".into()],
            may_fail: None,
            no_cache: false,
            timeout_scale: 1.0,
            execution_properties: vec![("os".into(), "linux".into())],
            setting: belljar_graph::Setting::Described,
        };
        let inputs = StagedContent::Stored(Object::of(Kind::Tree, b""));
        assert_eq!(
            hex::encode(action_key(&action, &inputs)),
            "a854f24d7faf087a0f35b2310bb84300eccb0d7123447f7aafa62fe986f68992"
        );
    }
}
