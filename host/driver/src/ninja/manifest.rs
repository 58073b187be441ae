//! A parsed manifest, and the questions that concern only its files and steps.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use belljar_analysis::ninja::{self as parsed, Dyndep, NinjaParser, Node, Pool, Rule, Step};
use belljar_report::{Diagnostic, Level, Log, Place};
use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::ledger::LearntEdge;

/// A position in [`Manifest::steps`].
pub type StepId = usize;

const PHONY: u32 = 0;
const CONSOLE: u32 = 0;

#[derive(Clone)]
pub struct Manifest {
    /// This is the canonical path of the build directory.
    pub directory: PathBuf,
    /// The generator may have known the directory by a path that leads through a link.
    pub(super) alias: Option<PathBuf>,
    pub steps: Vec<Step>,
    pub rules: Vec<Rule>,
    pub(super) pools: Vec<Pool>,
    pub(super) log_directory: String,
    /// These edges are not the generator's.
    pub(super) learnt: BTreeSet<LearntEdge>,
    paths: IndexSet<String, FxBuildHasher>,
    producers: Vec<Option<StepId>>,
    places: Vec<Option<Place>>,
    defaults: Vec<Node>,
}

impl Manifest {
    pub(super) fn parse(
        parser: &mut NinjaParser,
        file: &str,
        directory: &Path,
        alias: Option<&Path>,
        log: &dyn Log,
    ) -> Result<Self, Diagnostic> {
        let parsed::Manifest { paths, steps, rules, pools, defaults, log_directory, warnings } =
            parser.manifest(file)?;
        for warning in warnings {
            log.diagnostic(Level::Warning, &parser.diagnostic(warning));
        }
        let mut producers = vec![None; paths.len()];
        for (id, step) in steps.iter().enumerate() {
            for output in &step.outputs {
                producers[*output as usize] = Some(id);
            }
        }
        Ok(Self {
            directory: directory.into(),
            alias: alias.map(Into::into),
            places: steps.iter().map(|step| parser.place(step.definition)).collect(),
            paths: paths.into_iter().collect(),
            steps,
            rules,
            pools,
            log_directory,
            learnt: BTreeSet::new(),
            producers,
            defaults,
        })
    }

    pub fn path(&self, node: Node) -> &str {
        &self.paths[node as usize]
    }

    pub fn find(&self, path: &str) -> Option<Node> {
        self.paths.get_index_of(&*belljar_path::normalise(path)).map(|node| node as Node)
    }

    pub fn producer(&self, node: Node) -> Option<StepId> {
        self.producers[node as usize]
    }

    /// A step goes by its first output.
    pub fn name(&self, step: StepId) -> &str {
        self.path(self.steps[step].outputs[0])
    }

    pub fn rule_name(&self, step: StepId) -> &str {
        &self.rules[self.steps[step].rule as usize].name
    }

    pub fn is_phony(&self, step: StepId) -> bool {
        self.steps[step].rule == PHONY
    }

    pub(super) fn is_console(&self, step: StepId) -> bool {
        self.steps[step].pool == Some(CONSOLE)
    }

    pub(super) fn place(&self, step: StepId) -> Option<Place> {
        self.places[step].clone()
    }

    /// Returns the explicit, the implicit and the order-only inputs of a step.
    pub fn inputs(&self, step: StepId) -> impl DoubleEndedIterator<Item = Node> {
        let Step { explicit_inputs, implicit_inputs, order_only_inputs, .. } = &self.steps[step];
        explicit_inputs.iter().chain(implicit_inputs).chain(order_only_inputs).copied()
    }

    /// Returns the steps that make the inputs of a step.
    pub(super) fn needs(&self, step: StepId) -> impl Iterator<Item = StepId> {
        self.inputs(step).filter_map(|input| self.producer(input))
    }

    /// Returns `starts` and all the steps that they need, however indirectly.
    pub(super) fn behind(&self, starts: impl IntoIterator<Item = StepId>) -> FxHashSet<StepId> {
        let (mut seen, mut pending) = (FxHashSet::default(), Vec::from_iter(starts));
        while let Some(step) = pending.pop() {
            if seen.insert(step) {
                pending.extend(self.needs(step));
            }
        }
        seen
    }

    /// Returns the inputs that decide whether a step is out of date, with those of each phony
    /// target in its place. A phony target without inputs stands for itself.
    pub(super) fn prerequisites(&self, step: StepId) -> Vec<Node> {
        let direct = |step: StepId| {
            self.steps[step].explicit_inputs.iter().chain(&self.steps[step].implicit_inputs)
        };
        let (mut seen, mut found) = (FxHashSet::default(), Vec::new());
        let mut pending: Vec<Node> = direct(step).copied().collect();
        while let Some(node) = pending.pop() {
            let is_group =
                |step: &StepId| self.is_phony(*step) && self.inputs(*step).next().is_some();
            match self.producer(node).filter(is_group) {
                _ if !seen.insert(node) => {}
                Some(group) => pending.extend(direct(group)),
                None => found.push(node),
            }
        }
        found
    }

    /// Returns the path from the build directory to a file in it, however that is spelt.
    pub(super) fn inner(&self, path: &str) -> Option<String> {
        if belljar_path::is_plain(path) {
            return Some(path.into());
        }
        let absolute = belljar_path::normalise(&belljar_path::join(self.directory.to_str()?, path))
            .into_owned();
        let mut spellings = [&self.directory].into_iter().chain(&self.alias);
        let inner = spellings.find_map(|top| Path::new(&absolute).strip_prefix(top).ok())?;
        inner.to_str().filter(|inner| !inner.is_empty()).map(Into::into)
    }

    /// Returns the outputs that no step has as an input.
    pub fn roots(&self) -> Result<Vec<Node>, Diagnostic> {
        let used: FxHashSet<_> = (0..self.steps.len()).flat_map(|step| self.inputs(step)).collect();
        let outputs = self.steps.iter().flat_map(|step| &step.outputs).copied();
        let roots: Vec<_> = outputs.filter(|output| !used.contains(output)).collect();
        if roots.is_empty() {
            // Unless there is no step at all, this finds a cycle.
            self.order(&self.steps.iter().map(|step| step.outputs[0]).collect::<Vec<_>>())?;
        }
        Ok(roots)
    }

    pub(super) fn is_default(&self, node: Node) -> bool {
        self.defaults.contains(&node)
    }

    /// Finds the targets that a user has named, or else the default ones.
    pub fn targets(&self, words: &[String]) -> Result<Vec<Node>, Diagnostic> {
        match (words, &self.defaults[..]) {
            ([], []) => self.roots(),
            ([], defaults) => Ok(defaults.into()),
            _ => words.iter().map(|word| self.target(word)).collect(),
        }
    }

    /// `PATH^` is the first output of the first step that has `PATH` as an input.
    fn target(&self, word: &str) -> Result<Node, Diagnostic> {
        let path = word.strip_suffix('^').unwrap_or(word);
        let node = self.find(path).ok_or_else(|| {
            let nearest = belljar_json::nearest(path, self.paths.iter().map(String::as_str));
            let advice = nearest.map(|it| format!(", did you mean '{it}'?")).unwrap_or_default();
            Diagnostic::new(format!("unknown target '{path}'{advice}"))
        })?;
        if path == word {
            return Ok(node);
        }
        let user = (0..self.steps.len()).find(|step| self.inputs(*step).any(|it| it == node));
        let user =
            user.ok_or_else(|| Diagnostic::new(format!("no step has '{path}' as an input")))?;
        Ok(self.steps[user].outputs[0])
    }

    /// Returns the steps that `goals` need, each after those that it needs.
    pub fn order(&self, goals: &[Node]) -> Result<Vec<StepId>, Diagnostic> {
        let mut walk = Walk::new(self);
        goals.iter().try_for_each(|goal| walk.visit(*goal))?;
        Ok(walk.order)
    }

    /// Works like [`Self::order`], and adds the validations of all those steps at the end.
    pub(super) fn order_with_validations(&self, goals: &[Node]) -> Result<Vec<StepId>, Diagnostic> {
        let (mut walk, mut next) = (Walk::new(self), 0);
        goals.iter().try_for_each(|goal| walk.visit(*goal))?;
        while let Some(&step) = walk.order.get(next) {
            self.steps[step].validations.iter().try_for_each(|goal| walk.visit(*goal))?;
            next += 1;
        }
        Ok(walk.order)
    }

    /// Fails if a goal, or an input of one of the `steps`, is neither there nor made.
    pub(super) fn require_sources(
        &self,
        goals: &[Node],
        steps: &[StepId],
    ) -> Result<(), Diagnostic> {
        let inputs = steps.iter().flat_map(|step| self.inputs(*step).map(|it| (it, Some(*step))));
        let mut seen = FxHashSet::default();
        for (node, user) in goals.iter().map(|goal| (*goal, None)).chain(inputs) {
            let path = self.path(node);
            if self.producer(node).is_none() && seen.insert(node) && !self.exists(node) {
                let user_name = user.map(|it| format!(", needed by '{}',", self.name(it)));
                let about = format!("'{path}'{}", user_name.unwrap_or_default());
                let error =
                    Diagnostic::new(format!("{about} missing and no known rule to make it"));
                return Err(error.label(user.and_then(|user| self.place(user)), ""));
            }
        }
        Ok(())
    }

    pub(super) fn exists(&self, node: Node) -> bool {
        self.directory.join(self.path(node)).exists()
    }

    /// Makes `consumer` wait for `producer`, unless it does already or that would close a cycle.
    pub(super) fn learn(&mut self, consumer: StepId, producer: StepId, edge: LearntEdge) {
        let leads = |from, to| self.behind([from]).contains(&to);
        if !leads(consumer, producer) && !leads(producer, consumer) {
            let output = self.steps[producer].outputs[0];
            self.steps[consumer].order_only_inputs.push(output);
            self.learnt.insert(edge);
        }
    }

    /// Adds what the dyndep `file` says to the steps that name it, which then name it no more.
    pub(super) fn load_dyndep(
        &mut self,
        file: Node,
        parser: &mut NinjaParser,
    ) -> Result<(), Diagnostic> {
        let name = self.path(file).to_owned();
        for Dyndep { definition, output, implicit_outputs, implicit_inputs } in
            parser.dyndep(&name)?
        {
            let mistake = |message| Diagnostic::new(message).label(parser.place(definition), "");
            let step = self.find(&output).and_then(|node| self.producer(node));
            let step =
                step.filter(|step| self.steps[*step].dyndep == Some(file)).ok_or_else(|| {
                    mistake(format!("no further step that makes '{output}' has this dyndep file"))
                })?;
            self.steps[step].dyndep = None;
            for path in implicit_inputs {
                let node = self.intern(path);
                self.steps[step].implicit_inputs.push(node);
            }
            for path in implicit_outputs {
                let node = self.intern(path);
                if let Some(other) = self.producers[node as usize].replace(step) {
                    let error = mistake(format!("multiple rules generate {}", self.path(node)));
                    return Err(error.label(self.place(other), "the first is here"));
                }
                self.steps[step].outputs.push(node);
            }
        }
        match self.steps.iter().position(|step| step.dyndep == Some(file)) {
            None => Ok(()),
            Some(step) => {
                let message =
                    format!("'{}' not mentioned in its dyndep file '{name}'", self.name(step));
                Err(Diagnostic::new(message).label(self.place(step), ""))
            }
        }
    }

    /// Lets the steps that name the dyndep `file` do without it.
    pub(super) fn skip_dyndep(&mut self, file: Node) {
        for step in &mut self.steps {
            step.dyndep.take_if(|named| *named == file);
        }
    }

    fn intern(&mut self, path: String) -> Node {
        let node = self.paths.insert_full(path).0;
        self.producers.resize(self.paths.len(), None);
        node as Node
    }
}

/// A depth-first walk, with a stack of its own because a chain of steps may be long.
struct Walk<'a> {
    manifest: &'a Manifest,
    marks: Vec<Mark>,
    order: Vec<StepId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    New,
    Open,
    Done,
}

impl<'a> Walk<'a> {
    fn new(manifest: &'a Manifest) -> Self {
        Self { manifest, marks: vec![Mark::New; manifest.steps.len()], order: Vec::new() }
    }

    fn visit(&mut self, goal: Node) -> Result<(), Diagnostic> {
        let (manifest, mut open, mut next) = (self.manifest, Vec::new(), Some(goal));
        loop {
            if let Some((node, step)) = next.and_then(|it| Some((it, manifest.producer(it)?))) {
                match self.marks[step] {
                    Mark::Done => {}
                    Mark::New => {
                        self.marks[step] = Mark::Open;
                        open.push((node, step, manifest.inputs(step)));
                    }
                    Mark::Open => {
                        let inside = open.iter().skip_while(|(_, other, _)| *other != step).skip(1);
                        let cycle = [node].into_iter().chain(inside.map(|it| it.0)).chain([node]);
                        let cycle: Vec<_> = cycle.map(|node| manifest.path(node)).collect();
                        let message = format!("dependency cycle: {}", cycle.join(" -> "));
                        return Err(Diagnostic::new(message).label(manifest.place(step), ""));
                    }
                }
            }
            let Some((_, step, inputs)) = open.last_mut() else { return Ok(()) };
            next = inputs.next();
            if next.is_none() {
                self.marks[*step] = Mark::Done;
                self.order.push(*step);
                open.pop();
            }
        }
    }
}
