//! Writes and reads provenance as an in-toto Statement v1 with the SLSA Provenance v1 predicate.

use std::collections::BTreeMap;

use belljar_base::json::reparse;
use belljar_report::{Diagnostic, Field};
use serde_json::{Value, json};

use crate::model::{
    BuildParameters, CommandParameters, DependencyRole, Provenance, ResourceDescriptor, SHA256,
    SandboxParameters, key,
};

const STATEMENT_TYPE: &str = "https://in-toto.io/Statement/v1";
const PREDICATE_TYPE: &str = "https://slsa.dev/provenance/v1";
/// The build type ends in the version of all that SLSA leaves to us.
const BUILD_TYPE: &str = "urn:belljar:build:v2";
/// This version has no subjects for the files in a tree.
const FIRST_BUILD_TYPE: &str = "urn:belljar:build:v1";
/// The builder is whoever ran the program. This id vouches for nothing: that takes a signature.
const BUILDER: &str = "urn:belljar:local";
/// This is the `uri` of a root that is a directory: in-toto wants one wherever there is no digest.
const UNHASHED: &str = "urn:belljar:unhashed";
const EVALUATOR: &str = "evaluator.wasm";
const FILE_NAMES: [&str; 3] = ["targetFileName", "ruleFileName", "expressionFileName"];

impl Provenance {
    pub fn to_statement(&self) -> Value {
        let all = |resources: &BTreeMap<String, ResourceDescriptor>| -> Value {
            resources.iter().map(|(name, resource)| resource.to_json(name)).collect()
        };
        let dependencies = self.dependencies.iter().map(|((role, name), resource)| {
            resource.clone().with(key::ROLE, role.name()).to_json(name)
        });
        let mut internal = json!({"hostIsRecorded": self.confinement.host_is_recorded});
        if let Some(cache) = &self.confinement.remote_cache {
            internal["remoteCache"] = json!(cache);
        }
        let evaluator = ResourceDescriptor::hashed(SHA256, &self.evaluator).to_json(EVALUATOR);
        json!({
            "_type": STATEMENT_TYPE,
            "subject": all(&self.subjects),
            "predicateType": PREDICATE_TYPE,
            "predicate": {
                "buildDefinition": {
                    "buildType": BUILD_TYPE,
                    "externalParameters": self.parameters.to_json(&self.confinement),
                    "internalParameters": internal,
                    "resolvedDependencies": dependencies.collect::<Value>(),
                },
                "runDetails": {
                    "builder": {
                        "id": BUILDER,
                        "version": {"belljar": self.version},
                        "builderDependencies": [evaluator],
                    },
                    "byproducts": all(&self.actions),
                },
            },
        })
    }

    pub fn from_statement(statement: Field) -> Result<Self, Diagnostic> {
        expect(statement, "_type", STATEMENT_TYPE)?;
        expect(statement, "predicateType", PREDICATE_TYPE)?;
        let predicate = statement.require("predicate")?;
        let (definition, run) =
            (predicate.require("buildDefinition")?, predicate.require("runDetails")?);
        let lists_files_in_trees = definition.require("buildType")?.string()? != FIRST_BUILD_TYPE;
        if lists_files_in_trees {
            expect(definition, "buildType", BUILD_TYPE)?;
        }
        let (external, builder) =
            (definition.require("externalParameters")?, run.require("builder")?);
        let own = resources(builder, "builderDependencies", name)?;
        let evaluator = own.get(EVALUATOR).and_then(|it| it.digest.get(SHA256).cloned());
        Ok(Self {
            parameters: BuildParameters::read(external)?,
            confinement: SandboxParameters::read(
                external,
                definition.require("internalParameters")?,
            )?,
            version: builder.require("version")?.require("belljar")?.string()?.to_owned(),
            evaluator: evaluator.ok_or_else(|| builder.error("the evaluator's hash is missing"))?,
            subjects: subjects(statement)?,
            lists_files_in_trees,
            dependencies: resources(definition, "resolvedDependencies", |it| {
                Ok((role(it)?, name(it)?))
            })?,
            actions: resources(run, "byproducts", name)?,
        })
    }
}

impl BuildParameters {
    /// Returns the external parameters. They include the sandbox's settings, because SLSA wants all
    /// of the user's choices here.
    fn to_json(&self, confinement: &SandboxParameters) -> Value {
        let [repository, module, name] = &self.target;
        let SandboxParameters { level, launcher, exposed, network, .. } = confinement;
        let mut parameters = json!({
            "target": ["@", repository, module, name],
            "configuration": reparse(&self.configuration),
            "compatible": self.compatible,
            "sandbox": {"level": level, "launcher": launcher, "exposed": exposed, "network": network},
        });
        let optional = [("main", &self.main), ("actionInput", &self.action_input)];
        for (key, value) in optional.into_iter().chain(FILE_NAMES.into_iter().zip(&self.file_names))
        {
            if let Some(value) = value {
                parameters[key] = json!(value);
            }
        }
        if let Some(targets) = &self.ninja_targets {
            parameters["ninjaTargets"] = json!(targets);
        }
        if let Some(CommandParameters { script, products, environment, included, date }) =
            &self.command
        {
            parameters["command"] = json!({
                "script": script,
                "produces": products,
                "environment": environment,
                "include": included,
                "sourceDate": date,
            });
        }
        parameters
    }

    fn read(parameters: Field) -> Result<Self, Diagnostic> {
        let known = [
            "target",
            "configuration",
            "compatible",
            "sandbox",
            "main",
            "actionInput",
            "command",
            "ninjaTargets",
        ];
        for (key, _) in parameters.members()? {
            if !known.contains(&key) && !FILE_NAMES.contains(&key) {
                let error = format!("the build had the parameter {key:?}, which is unknown");
                return Err(Diagnostic::new(error).at(parameters.place_of_key(key)));
            }
        }
        let target = parameters.require("target")?;
        let words = plain_list(target)?;
        let ["@", repository, module, name] = Vec::from_iter(words.iter().map(String::as_str))[..]
        else {
            return Err(target.error(r#"expected ["@", REPOSITORY, MODULE, NAME]"#));
        };
        let configuration = parameters.require("configuration")?;
        configuration.members()?;
        let [targets, rules, expressions] = FILE_NAMES.map(|key| parameters.optional(key, plain));
        Ok(Self {
            target: [repository, module, name].map(String::from),
            configuration: without_controls(configuration, configuration.node.to_canonical())?,
            main: parameters.optional("main", plain)?,
            file_names: [targets?, rules?, expressions?],
            action_input: parameters.optional("actionInput", plain)?,
            compatible: parameters.require("compatible")?.boolean()?,
            ninja_targets: parameters.optional("ninjaTargets", plain_list)?,
            command: parameters.optional("command", CommandParameters::read)?,
        })
    }
}

impl CommandParameters {
    fn read(command: Field) -> Result<Self, Diagnostic> {
        Ok(Self {
            script: command.require("script")?.string()?.to_owned(),
            products: plain_list(command.require("produces")?)?,
            environment: command.require("environment")?.string_map()?,
            included: plain_list(command.require("include")?)?,
            date: command.require("sourceDate")?.number()? as i64,
        })
    }
}

impl SandboxParameters {
    fn read(external: Field, internal: Field) -> Result<Self, Diagnostic> {
        let sandbox = external.require("sandbox")?;
        Ok(Self {
            level: sandbox.require("level")?.string()?.to_owned(),
            launcher: sandbox.require("launcher")?.strings()?,
            exposed: sandbox.require("exposed")?.strings()?,
            network: sandbox.require("network")?.boolean()?,
            host_is_recorded: internal.require("hostIsRecorded")?.boolean()?,
            remote_cache: internal.optional("remoteCache", Field::string)?.map(Into::into),
        })
    }
}

impl ResourceDescriptor {
    fn to_json(&self, name: &str) -> Value {
        let mut descriptor = json!({"name": name});
        for (key, map) in [("digest", &self.digest), ("annotations", &self.annotations)] {
            if !map.is_empty() {
                descriptor[key] = json!(map);
            }
        }
        if self.digest.is_empty() {
            descriptor["uri"] = json!(UNHASHED);
        }
        descriptor
    }

    fn read(descriptor: Field) -> Result<Self, Diagnostic> {
        Ok(Self {
            digest: descriptor.optional("digest", Field::string_map)?.unwrap_or_default(),
            annotations: descriptor.optional("annotations", Field::string_map)?.unwrap_or_default(),
        })
    }
}

/// Reads the subjects. With none, or with one that lacks its hash, nothing could fail to match, so
/// both are errors.
fn subjects(statement: Field) -> Result<BTreeMap<String, ResourceDescriptor>, Diagnostic> {
    let subjects = resources(statement, "subject", |subject| {
        subject.require("digest")?.require(SHA256)?;
        name(subject)
    })?;
    if subjects.is_empty() {
        return Err(statement.require("subject")?.error("the statement names no artifact"));
    }
    Ok(subjects)
}

/// Reads a list of resources. It may be absent: programs that handle statements as protobuf
/// messages leave an empty list out.
fn resources<K: Ord>(
    parent: Field,
    list: &str,
    key: impl Fn(Field) -> Result<K, Diagnostic>,
) -> Result<BTreeMap<K, ResourceDescriptor>, Diagnostic> {
    let mut resources = BTreeMap::new();
    for descriptor in parent.optional(list, Field::items)?.into_iter().flatten() {
        if resources.insert(key(descriptor)?, ResourceDescriptor::read(descriptor)?).is_some() {
            return Err(descriptor.require("name")?.error("this name occurs twice"));
        }
    }
    Ok(resources)
}

fn name(descriptor: Field) -> Result<String, Diagnostic> {
    Ok(descriptor.require("name")?.string()?.to_owned())
}

fn role(descriptor: Field) -> Result<DependencyRole, Diagnostic> {
    let field = descriptor.require("annotations")?.require(key::ROLE)?;
    let name = field.string()?;
    let role = DependencyRole::ALL.into_iter().find(|role| role.name() == name);
    role.ok_or_else(|| field.error(format!("there is no role {name:?}")))
}

fn expect(parent: Field, key: &str, expected: &str) -> Result<(), Diagnostic> {
    let field = parent.require(key)?;
    if field.string()? == expected {
        return Ok(());
    }
    Err(field.error(format!("this belljar verifies only the {key} {expected:?}")))
}

fn plain(field: Field) -> Result<String, Diagnostic> {
    without_controls(field, field.string()?.to_owned())
}

fn plain_list(list: Field) -> Result<Vec<String>, Diagnostic> {
    list.items()?.into_iter().map(plain).collect()
}

/// Refuses control characters, because a build's messages quote its parameters and trust them as
/// they would the command line.
fn without_controls(field: Field, text: String) -> Result<String, Diagnostic> {
    if text.contains(char::is_control) {
        return Err(field.error("this has a control character in it"));
    }
    Ok(text)
}
