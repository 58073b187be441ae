//! Reads a graph file, for `traverse`. Only what the requested artifacts need is taken in.

use std::collections::{BTreeMap, HashMap, HashSet};

use belljar_base::path;
use belljar_report::{Diagnostic, Field};
use belljar_store::{Kind, Object, Scheme};

use crate::{
    Action, ActionIndex, Artifact, ArtifactIndex, Graph, Origin, Overlay, RepositoryId, Stage,
    Staged,
};

/// This names an entry of the file by its section and its key there.
type EntryName<'a> = (&'static str, &'a str);

const ACTIONS: &str = "actions";
const TREES: &str = "trees";
const OVERLAYS: &str = "tree_overlays";

pub struct GraphFile<'a> {
    file: Field<'a>,
    graph: Graph,
    actions: HashMap<&'a str, ActionIndex>,
    trees: HashMap<EntryName<'a>, ArtifactIndex>,
}

impl<'a> GraphFile<'a> {
    /// Returns the graph, and in it the artifacts of `wanted`, a map from paths to descriptions.
    pub fn read(
        file: Field<'a>,
        wanted: Field<'a>,
        repository_names: Vec<String>,
        scheme: Scheme,
    ) -> Result<(Graph, Staged), Diagnostic> {
        let graph = Graph::new(repository_names, scheme);
        let mut reader = Self { file, graph, actions: HashMap::new(), trees: HashMap::new() };
        for blob in file.require("blobs")?.items()? {
            reader.graph.add_blob(Kind::File, blob.string()?.to_owned());
        }
        reader.define_all(values(wanted)?)?;
        let staged = reader.staged(wanted)?;
        Ok((reader.graph, staged))
    }

    /// Defines what `artifacts` refer to, each entry after those that it refers to.
    fn define_all(&mut self, artifacts: Vec<Field<'a>>) -> Result<(), Diagnostic> {
        let mut open = HashSet::new();
        let mut stack: Vec<_> = artifacts.into_iter().map(|artifact| (artifact, false)).collect();
        while let Some((artifact, is_ready)) = stack.pop() {
            let Some((name, entry)) = self.undefined_entry(artifact)? else { continue };
            if is_ready {
                self.define(name, entry)?;
            } else if open.insert(name) {
                stack.push((artifact, true));
                stack.extend(inputs_of(name, entry)?.into_iter().map(|input| (input, false)));
            } else {
                return Err(artifact.error(format!("{:?} depends on itself", name.1)));
            }
        }
        Ok(())
    }

    fn undefined_entry(
        &self,
        artifact: Field<'a>,
    ) -> Result<Option<(EntryName<'a>, Field<'a>)>, Diagnostic> {
        let section = match artifact.require("type")?.string()? {
            "ACTION" => ACTIONS,
            "TREE" => TREES,
            "TREE_OVERLAY" => OVERLAYS,
            _ => return Ok(None),
        };
        let id = artifact.require("data")?.require("id")?;
        let name = id.string()?;
        if (section == ACTIONS && self.actions.contains_key(name))
            || self.trees.contains_key(&(section, name))
        {
            return Ok(None);
        }
        let entry = self.file.require(section)?.get(name)?;
        Ok(Some((
            (section, name),
            entry.ok_or_else(|| id.error(format!("{section:?} has no entry {name:?}")))?,
        )))
    }

    fn define(&mut self, name: EntryName<'a>, entry: Field<'a>) -> Result<(), Diagnostic> {
        let (target, configuration) = (serde_json::json!(name.1).to_string(), "{}".to_owned());
        self.graph.add_origin(Origin {
            target,
            configuration,
            definition: Some(entry.place()),
            ..Origin::default()
        });
        if name.0 == ACTIONS {
            let action = self.action(entry)?;
            self.actions.insert(name.1, self.graph.add_action(action));
            return Ok(());
        }
        let tree = if name.0 == TREES {
            let content = self.stage(entry)?;
            self.graph.add_tree(content)
        } else {
            let trees = inputs_of(name, entry)?
                .into_iter()
                .map(|tree| self.tree(tree))
                .collect::<Result<_, Diagnostic>>()?;
            let disjoint = entry.optional("disjoint", Field::boolean)?.unwrap_or(false);
            self.graph.add_overlay(Overlay { trees, disjoint })
        };
        self.trees.insert(name, tree);
        Ok(())
    }

    fn action(&mut self, entry: Field<'a>) -> Result<Action, Diagnostic> {
        let action = Action {
            command: entry.require("command")?.strings()?,
            cwd: entry
                .optional("cwd", |cwd| normal(cwd.string()?, cwd))?
                .filter(|cwd| cwd != ".")
                .unwrap_or_default(),
            environment: entry.optional("env", string_map)?.unwrap_or_default(),
            inputs: entry.optional("input", |inputs| self.stage(inputs))?.unwrap_or_default(),
            output_files: entry.optional("output", paths)?.unwrap_or_default(),
            output_directories: entry.optional("output_dirs", paths)?.unwrap_or_default(),
            may_fail: entry.optional("may_fail", Field::string)?.map(String::from),
            no_cache: entry.optional("no_cache", Field::boolean)?.unwrap_or(false),
            timeout_scale: entry.optional("timeout scaling", Field::number)?.unwrap_or(1.0),
            execution_properties: entry
                .optional("execution properties", string_map)?
                .unwrap_or_default(),
            setting: crate::Setting::Described,
        };
        if action.command.is_empty() || action.outputs().next().is_none() {
            return Err(entry.error("an action needs a command and at least one output"));
        }
        Ok(action)
    }

    fn stage(&mut self, map: Field<'a>) -> Result<Stage, Diagnostic> {
        let staged = self.staged(map)?;
        Ok([self.graph.add_layer(staged.iter().map(|(path, artifact)| (path.as_str(), *artifact)))]
            .into())
    }

    fn staged(&mut self, map: Field<'a>) -> Result<Staged, Diagnostic> {
        let mut staged = BTreeMap::new();
        for (path, description) in map.members()? {
            let path = normal(path, description)?;
            let artifact =
                if path == "." { self.tree(description)? } else { self.artifact(description)? };
            if staged.insert(path.clone(), artifact).is_some_and(|other| other != artifact) {
                return Err(description.error(format!("two different artifacts are at {path:?}")));
            }
        }
        for path in staged.keys() {
            if let Some(above) =
                path::ancestors(path).map(path::or_dot).find(|above| staged.contains_key(*above))
            {
                return Err(map.error(format!("{path:?} lies inside the artifact at {above:?}")));
            }
        }
        Ok(staged)
    }

    fn tree(&mut self, description: Field<'a>) -> Result<ArtifactIndex, Diagnostic> {
        let artifact = self.artifact(description)?;
        if self.graph.is_tree(artifact) {
            Ok(artifact)
        } else {
            Err(description.error("this must be a tree"))
        }
    }

    fn artifact(&mut self, description: Field<'a>) -> Result<ArtifactIndex, Diagnostic> {
        let (kind, data) = (description.require("type")?, description.require("data")?);
        let text = |key| data.require(key)?.string();
        let artifact = match kind.string()? {
            "TREE" => return Ok(self.trees[&(TREES, text("id")?)]),
            "TREE_OVERLAY" => return Ok(self.trees[&(OVERLAYS, text("id")?)]),
            "KNOWN" => Artifact::Known(known(data, self.graph.scheme())?),
            "LOCAL" => {
                let name = text("repository")?;
                let repository = self.graph.repository_names.iter().position(|known| known == name);
                let repository = repository
                    .map(|index| RepositoryId(index as u32))
                    .ok_or_else(|| data.error(format!("there is no repository {name:?}")))?;
                Artifact::Local { repository, path: normal(text("path")?, data)?.into() }
            }
            "ACTION" => {
                let (action, path) = (self.actions[text("id")?], normal(text("path")?, data)?);
                let output = self.graph.action(action).find_output(&path);
                let output = output
                    .ok_or_else(|| data.error(format!("the action has no output {path:?}")))?;
                Artifact::Output { action, output }
            }
            other => {
                return Err(kind.error(format!("there is no type of artifact called {other:?}")));
            }
        };
        Ok(self.graph.add_artifact(artifact))
    }
}

fn inputs_of<'a>((section, _): EntryName, entry: Field<'a>) -> Result<Vec<Field<'a>>, Diagnostic> {
    match section {
        ACTIONS => Ok(entry.optional("input", values)?.unwrap_or_default()),
        TREES => values(entry),
        _ => entry.require("trees")?.items(),
    }
}

fn known(data: Field, scheme: Scheme) -> Result<Object, Diagnostic> {
    let (id, letter) = (data.require("id")?, data.require("file_type")?);
    let kind = letter.string()?.parse().ok().and_then(Kind::from_letter);
    Ok(Object {
        hash: scheme.parse(id.string()?).map_err(|error| id.error(format!("{error}")))?,
        size: data.require("size")?.number()? as u64,
        kind: kind.ok_or_else(|| letter.error(r#"the type must be "f", "x", "l" or "t""#))?,
    })
}

fn normal(text: &str, near: Field) -> Result<String, Diagnostic> {
    path::checked(text).map(|path| path::or_dot(&path).to_owned()).map_err(|flaw| near.error(flaw))
}

fn paths(list: Field) -> Result<Vec<String>, Diagnostic> {
    let mut paths = list
        .items()?
        .into_iter()
        .map(|item| normal(item.string()?, item))
        .collect::<Result<Vec<_>, Diagnostic>>()?;
    paths.sort();
    paths.dedup();
    Ok(paths)
}

fn values(map: Field) -> Result<Vec<Field>, Diagnostic> {
    Ok(map.members()?.into_iter().map(|(_, value)| value).collect())
}

fn string_map(map: Field) -> Result<Vec<(String, String)>, Diagnostic> {
    map.members()?
        .into_iter()
        .map(|(key, value)| Ok((key.to_owned(), value.string()?.to_owned())))
        .collect()
}
