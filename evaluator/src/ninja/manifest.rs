//! Parses the statements of a manifest.
//!
//! The variables of a rule are expanded only when all files have been read, because they see the
//! last value that a variable gets in the scope of the `build` statement.

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::expansion::{
    Budget, FileScope, Quoting, RuleVariables, ScopeChain, StepScope, VariableTable,
};
use super::lexer::{Binding, Lexer, Source, Template};
use super::{
    Limits, Manifest, Node, Pool, ReadFile, Result, Rule, Step, canonical, duplicate, mistake,
    unknown,
};
use crate::host::{Diagnostic, Span};

/// This is the version of the language.
const VERSION: (u32, u32) = (1, 11);
const PHONY: u32 = 0;
const RULE_VARIABLES: [&str; 11] = [
    "command",
    "depfile",
    "deps",
    "description",
    "dyndep",
    "generator",
    "msvc_deps_prefix",
    "pool",
    "restat",
    "rspfile",
    "rspfile_content",
];

pub fn parse_manifest(path: &str, read: ReadFile, limits: Limits) -> Result<Manifest> {
    let phony = DeclaredRule { name: "phony".into(), span: None, variables: Default::default() };
    let top = FileScope {
        rules: [("phony".into(), PHONY)].into_iter().collect(),
        ..FileScope::default()
    };
    let mut parser = ManifestParser {
        read,
        budget: Budget::new(limits),
        files_read: 0,
        open_files: Vec::new(),
        scopes: vec![top],
        rules: vec![phony],
        pools: [("console".into(), (1, None))].into_iter().collect(),
        paths: IndexMap::default(),
        steps: Vec::new(),
        defaults: Vec::new(),
        warnings: Vec::new(),
    };
    parser.file(path.into(), None, 0)?;
    parser.finish()
}

struct ManifestParser<'a> {
    read: ReadFile<'a>,
    budget: Budget,
    files_read: usize,
    open_files: Vec<String>,
    scopes: Vec<FileScope>,
    rules: Vec<DeclaredRule>,
    /// Each pool has its depth and its definition.
    pools: IndexMap<String, (u32, Option<Span>), FxBuildHasher>,
    /// A path that a step makes has the place where it is named as an output.
    paths: IndexMap<String, Option<Span>, FxBuildHasher>,
    steps: Vec<DeclaredStep>,
    defaults: Vec<Node>,
    warnings: Vec<Diagnostic>,
}

struct DeclaredRule {
    name: String,
    span: Option<Span>,
    variables: RuleVariables,
}

/// A step whose paths are known, and whose rule has yet to be applied.
struct DeclaredStep {
    step: Step,
    explicit_outputs: usize,
    variables: VariableTable,
    scope: usize,
}

impl ManifestParser<'_> {
    fn file(&mut self, path: String, named_at: Option<Span>, scope: usize) -> Result<()> {
        let Limits { files, depth, .. } = self.budget.limits;
        self.files_read += 1;
        if self.open_files.contains(&path) {
            return Err(mistake(format!("'{path}' includes itself"), named_at));
        }
        if self.open_files.len() > depth {
            let message = format!("files are nested more deeply than the limit of {depth}");
            return Err(mistake(message, named_at));
        }
        if self.files_read > files {
            let message = format!("the manifest has more files than the limit of {files}");
            return Err(mistake(message, named_at));
        }
        let file = (self.read)(&path).map_err(|cause| mistake(cause, named_at))?;
        self.budget.spend(file.content.len(), named_at)?;
        self.open_files.push(path);
        let source = Source::new(file);
        let lexer = &mut Lexer::new(&source);
        while let Some((word, span)) = lexer.statement()? {
            match word {
                "build" => self.build(lexer, scope)?,
                "rule" => self.rule(lexer, scope)?,
                "pool" => self.pool(lexer, scope)?,
                "default" => self.default(lexer, scope)?,
                "include" => self.include(lexer, scope, scope)?,
                "subninja" => {
                    self.scopes.push(FileScope { parent: Some(scope), ..FileScope::default() });
                    self.include(lexer, scope, self.scopes.len() - 1)?;
                }
                name => {
                    let value = self.expand(&lexer.assigned_value()?, scope)?;
                    if name == "ninja_required_version" {
                        require_version(&value, span)?;
                    }
                    self.scopes[scope].variables.insert(name.into(), value);
                }
            }
        }
        self.open_files.pop();
        Ok(())
    }

    fn include(&mut self, lexer: &mut Lexer, scope: usize, inner: usize) -> Result<()> {
        let paths = lexer.paths()?;
        let path = match &paths[..] {
            [] => return Err(lexer.expected("a path")),
            [path] => path,
            [_, more, ..] => return Err(mistake("expected only one path", more.span)),
        };
        lexer.end_line()?;
        let name = self.expand(path, scope)?;
        self.file(name, Some(path.span), inner)
    }

    fn rule(&mut self, lexer: &mut Lexer, scope: usize) -> Result<()> {
        let (name, span) = lexer.name("a rule name")?;
        lexer.end_line()?;
        if let Some(earlier) = self.scopes[scope].rules.get(name) {
            let earlier = self.rules[*earlier as usize].span;
            return Err(duplicate(format!("duplicate rule '{name}'"), span, earlier));
        }
        let mut variables = RuleVariables::default();
        while let Some(Binding { name, span, value }) = lexer.indented_binding()? {
            let known = RULE_VARIABLES.into_iter().find(|known| *known == name);
            let unexpected = || unknown("unexpected variable", name, span, RULE_VARIABLES);
            variables.insert(known.ok_or_else(unexpected)?, value);
        }
        let has = |name| variables.get(name).is_some_and(|value| !value.pieces.is_empty());
        if has("rspfile") != has("rspfile_content") {
            return Err(mistake("rspfile and rspfile_content need to be both specified", span));
        }
        if !has("command") {
            return Err(mistake("expected 'command =' line", span));
        }
        self.scopes[scope].rules.insert(name.into(), self.rules.len() as u32);
        self.rules.push(DeclaredRule { name: name.into(), span: Some(span), variables });
        Ok(())
    }

    fn pool(&mut self, lexer: &mut Lexer, scope: usize) -> Result<()> {
        let (name, span) = lexer.name("a pool name")?;
        lexer.end_line()?;
        if let Some((_, earlier)) = self.pools.get(name) {
            return Err(duplicate(format!("duplicate pool '{name}'"), span, *earlier));
        }
        let mut depth = None;
        while let Some(Binding { name, span, value }) = lexer.indented_binding()? {
            if name != "depth" {
                return Err(unknown("unexpected variable", name, span, ["depth"]));
            }
            let number = self.expand(&value, scope)?.trim().parse();
            depth = Some(number.map_err(|_| mistake("invalid pool depth", value.span))?);
        }
        let depth = depth.ok_or_else(|| mistake("expected 'depth =' line", span))?;
        self.pools.insert(name.into(), (depth, Some(span)));
        Ok(())
    }

    fn default(&mut self, lexer: &mut Lexer, scope: usize) -> Result<()> {
        let targets = lexer.paths()?;
        if targets.is_empty() {
            return Err(lexer.expected("a target"));
        }
        for target in targets {
            let path = canonical(self.expand(&target, scope)?, target.span)?;
            let known = self.paths.keys().map(String::as_str);
            let node = self.paths.get_index_of(&path);
            let node = node.ok_or_else(|| unknown("unknown target", &path, target.span, known))?;
            self.defaults.push(node as Node);
        }
        lexer.end_line()
    }

    fn build(&mut self, lexer: &mut Lexer, scope: usize) -> Result<()> {
        let mut outputs = lexer.paths()?;
        let explicit_outputs = outputs.len();
        outputs.extend(lexer.paths_after("|")?);
        let definition = outputs.first().ok_or_else(|| lexer.expected("a path"))?.span;
        lexer.expect(":")?;
        let (name, span) = lexer.name("a rule name")?;
        let rule = self.rule_named(name, span, scope)?;
        let (explicit, implicit) = (lexer.paths()?, lexer.paths_after("|")?);
        let (order_only, validations) = (lexer.paths_after("||")?, lexer.paths_after("|@")?);
        lexer.end_line()?;
        // These variables see those of the file but not each other, and the paths see both.
        let mut variables = VariableTable::default();
        while let Some(Binding { name, value, .. }) = lexer.indented_binding()? {
            variables.insert(name.into(), self.expand(&value, scope)?);
        }
        let mut nodes = |paths: &[Template]| -> Result<Vec<Node>> {
            paths.iter().map(|path| self.node(path, &variables, scope)).collect()
        };
        let mut step = Step {
            definition,
            rule,
            outputs: nodes(&outputs)?,
            explicit_inputs: nodes(&explicit)?,
            implicit_inputs: nodes(&implicit)?,
            order_only_inputs: nodes(&order_only)?,
            validations: nodes(&validations)?,
            command: String::new(),
            description: String::new(),
            depfile: String::new(),
            has_deps: false,
            response_file: String::new(),
            response_content: String::new(),
            pool: None,
            is_generator: false,
            dyndep: None,
        };
        for (node, Template { span, .. }) in step.outputs.iter().zip(outputs) {
            if let earlier @ Some(_) = self.paths[*node as usize].replace(span) {
                let path = &self.paths.keys()[*node as usize];
                return Err(duplicate(format!("multiple rules generate {path}"), span, earlier));
            }
        }
        self.drop_self_reference(&mut step);
        self.steps.push(DeclaredStep { step, explicit_outputs, variables, scope });
        Ok(())
    }

    /// Old releases of CMake write `build a: phony a`, which Ninja tolerates.
    fn drop_self_reference(&mut self, step: &mut Step) {
        let (PHONY, [output]) = (step.rule, &step.outputs[..]) else { return };
        if step.explicit_inputs.contains(output) {
            step.explicit_inputs.retain(|input| input != output);
            let path = &self.paths.keys()[*output as usize];
            let message = format!("phony target '{path}' names itself as an input; ignoring");
            self.warnings.push(mistake(message, step.definition));
        }
    }

    fn rule_named(&self, name: &str, span: Span, scope: usize) -> Result<u32> {
        let chain = ScopeChain { scopes: &self.scopes, innermost: scope };
        chain.iter().find_map(|scope| scope.rules.get(name).copied()).ok_or_else(|| {
            let known = chain.iter().flat_map(|scope| scope.rules.keys().map(String::as_str));
            unknown("unknown build rule", name, span, known)
        })
    }

    fn node(&mut self, path: &Template, own: &VariableTable, scope: usize) -> Result<Node> {
        let file = ScopeChain { scopes: &self.scopes, innermost: scope };
        let variable =
            |name: &str| own.get(name).map_or_else(|| file.variable(name), String::as_str);
        let entry = self.paths.entry(canonical(self.budget.expand(path, variable)?, path.span)?);
        let node = entry.index() as Node;
        entry.or_default();
        Ok(node)
    }

    fn expand(&mut self, template: &Template, scope: usize) -> Result<String> {
        let file = ScopeChain { scopes: &self.scopes, innermost: scope };
        self.budget.expand(template, |name| file.variable(name))
    }

    fn finish(mut self) -> Result<Manifest> {
        let steps = std::mem::take(&mut self.steps).into_iter();
        let steps = steps.map(|step| self.apply_rule(step)).collect::<Result<_>>()?;
        let rule = |DeclaredRule { name, variables, .. }| {
            let description = variables.get("description").map(Template::unexpanded);
            Rule { name, description: description.unwrap_or_default() }
        };
        Ok(Manifest {
            paths: self.paths.into_keys().collect(),
            steps,
            rules: self.rules.into_iter().map(rule).collect(),
            pools: self.pools.into_iter().map(|(name, (depth, _))| Pool { name, depth }).collect(),
            defaults: self.defaults,
            log_directory: self.scopes[0].variables.remove("builddir").unwrap_or_default(),
            warnings: self.warnings,
        })
    }

    fn apply_rule(&mut self, declared: DeclaredStep) -> Result<Step> {
        let DeclaredStep { step, explicit_outputs, variables, scope } = declared;
        if step.rule == PHONY {
            return Ok(step);
        }
        let scope = StepScope {
            step: &step,
            explicit_outputs,
            paths: &self.paths,
            own: &variables,
            rule: &self.rules[step.rule as usize].variables,
            file: ScopeChain { scopes: &self.scopes, innermost: scope },
        };
        let mut get = |name, quoting| scope.get(name, quoting, &mut self.budget);
        let (pool, dyndep) = (get("pool", Quoting::None)?, get("dyndep", Quoting::None)?);
        let deps = get("deps", Quoting::None)?;
        if !matches!(&*deps, "" | "gcc" | "msvc") {
            return Err(unknown("unknown deps type", &deps, step.definition, ["gcc", "msvc"]));
        }
        Ok(Step {
            command: get("command", Quoting::Shell)?,
            description: get("description", Quoting::Shell)?,
            depfile: get("depfile", Quoting::None)?,
            has_deps: !deps.is_empty(),
            response_file: get("rspfile", Quoting::None)?,
            response_content: get("rspfile_content", Quoting::Shell)?,
            is_generator: !get("generator", Quoting::None)?.is_empty(),
            pool: (!pool.is_empty()).then(|| self.pool_named(&pool, &step)).transpose()?,
            dyndep: (!dyndep.is_empty()).then(|| self.dyndep_input(dyndep, &step)).transpose()?,
            ..step
        })
    }

    fn pool_named(&self, name: &str, step: &Step) -> Result<u32> {
        let known = self.pools.keys().map(String::as_str);
        let pool = self.pools.get_index_of(name).map(|pool| pool as u32);
        pool.ok_or_else(|| unknown("unknown pool name", name, step.definition, known))
    }

    fn dyndep_input(&self, path: String, step: &Step) -> Result<Node> {
        let path = canonical(path, step.definition)?;
        let inputs = [&step.explicit_inputs, &step.implicit_inputs, &step.order_only_inputs];
        let node = self.paths.get_index_of(&path).map(|node| node as Node);
        node.filter(|node| inputs.iter().any(|inputs| inputs.contains(node)))
            .ok_or_else(|| mistake(format!("dyndep '{path}' is not an input"), step.definition))
    }
}

fn require_version(version: &str, span: Span) -> Result<()> {
    let number = |part: &str| {
        let digits = part.split(|it: char| !it.is_ascii_digit()).next().unwrap_or_default();
        if digits.is_empty() { 0 } else { digits.parse().unwrap_or(u32::MAX) }
    };
    let (major, minor) = version.split_once('.').unwrap_or((version, ""));
    if (number(major), number(minor)) <= VERSION {
        return Ok(());
    }
    let (major, minor) = VERSION;
    let message = format!("this needs Ninja {version}, but belljar reads only {major}.{minor}");
    Err(mistake(message, span))
}
