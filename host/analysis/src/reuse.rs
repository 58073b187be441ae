//! Takes the last analysis of a request in place of a new one, if that would come out the same.
//!
//! The evaluator is a function of the request and of the host's answers. So the graph is kept
//! together with those answers that can change: what was read from directories, and what the
//! target-level cache had. They are all asked for again before the graph is used.

use belljar_report::{Diagnostic, Level};
use cap_std::fs::Metadata;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::wit::belljar::build::cas;
use super::{Analysed, Evaluator, ExportCounts, Exports, Name, Settings};
use belljar_base::stamp::stamp;
use belljar_graph::{Files, Graph, OriginIndex, SavedAs, SavedPlace, Staged};
use belljar_roots::Reads;

/// The look-ups in the target-level cache, and what came of them.
#[derive(Default)]
pub struct Lookups {
    all: Vec<Lookup>,
    /// Where in `all` each handle's is.
    positions: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
struct Lookup {
    target: Name,
    configuration: String,
    found: Found,
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
enum Found {
    NotEligible,
    Nothing,
    Entry([u8; 32]),
}

impl Lookups {
    pub fn start(&mut self, target: Name, configuration: String, is_eligible: bool) {
        self.positions.extend(is_eligible.then_some(self.all.len()));
        let found = if is_eligible { Found::Nothing } else { Found::NotEligible };
        self.all.push(Lookup { target, configuration, found });
    }

    pub fn end(&mut self, handle: u32, result: Option<&cas::ExportResult>) {
        self.all[self.positions[handle as usize]].found = Found::of(result);
    }
}

impl Found {
    fn of(result: Option<&cas::ExportResult>) -> Self {
        result.map_or(Self::Nothing, |it| Self::Entry(Sha256::digest(format!("{it:?}")).into()))
    }
}

/// What an analysis is asked for.
pub struct Question<'a> {
    /// What the user calls the targets. It stays the same when `//...` gains one.
    pub title: &'a str,
    pub targets: &'a [Name],
    pub configuration: &'a str,
}

/// What precedes the graph in a note.
#[derive(Serialize, Deserialize)]
struct Head {
    /// All of the request that the note's name leaves out.
    context: [u8; 32],
    reads: Reads,
    lookups: Vec<Lookup>,
    warnings: Vec<Warning>,
    results: Vec<Kept>,
}

/// An [`Analysed`] that outlives its evaluator.
#[derive(Serialize, Deserialize)]
struct Kept {
    origin: Option<OriginIndex>,
    artifacts: Staged,
    runfiles: Staged,
    tainted: Vec<String>,
    exports: [u32; 3],
}

#[derive(Serialize, Deserialize)]
struct Warning {
    message: String,
    labels: Vec<(SavedPlace, String)>,
    notes: Vec<String>,
    help: Option<String>,
}

impl Evaluator {
    /// The result of each target, from the last analysis or else from `afresh`. For an evaluator
    /// that has declared nothing yet, and a caller that needs no [`report`](Self::report).
    pub fn reuse_or<E>(
        &mut self,
        question: &Question,
        jobs: usize,
        afresh: impl FnOnce(&mut Self) -> Result<Vec<Analysed>, E>,
    ) -> Result<Vec<Analysed>, E> {
        let Some((name, context)) = self.note_for(question) else { return afresh(self) };
        if let Some(results) = self.reuse(&name, context, jobs) {
            return Ok(results);
        }
        let results = afresh(self)?;
        // Without the note, the next build only takes longer.
        let checksum = self.keep(&name, context, &results);
        self.store.data_mut().graph.saved_as = checksum.map(|checksum| SavedAs { name, checksum });
        Ok(results)
    }

    /// The name is only as fine as what a user goes back and forth between, so that a note
    /// replaces the one that it outdates.
    fn note_for(&self, question: &Question) -> Option<(Vec<u8>, [u8; 32])> {
        let Question { title, targets, configuration } = question;
        let place = &self.store.data().repositories.working_directory;
        let name = format!("analysis {place:?} {title} {configuration}");
        // Another build of belljar may analyse differently, and lay a graph out differently.
        let program = std::fs::metadata("/proc/self/exe").ok()?;
        let program = stamp(&Metadata::from_just_metadata(program));
        let Settings { limits, value_limit, full_trace } = self.settings;
        let settings = (limits.steps, limits.memory_bytes, limits.targets, value_limit, full_trace);
        let repositories = self.store.data().repositories.fingerprint();
        let context = format!("{program:?} {settings:?} {targets:?} {repositories}");
        Some((name.into(), Sha256::digest(context).into()))
    }

    fn reuse(&mut self, name: &[u8], context: [u8; 32], jobs: usize) -> Option<Vec<Analysed>> {
        let host = self.store.data_mut();
        let note = host.cache.store().snapshot(name)?;
        let (head, graph): (Head, _) = postcard::take_from_bytes(&note.content).ok()?;
        if head.context != context {
            return None;
        }
        let repositories = &host.repositories;
        let empty = Graph::new(repositories.names(), host.graph.scheme());
        let (mut graph, files) = std::thread::scope(|scope| {
            let holds = scope.spawn(|| repositories.still_hold(&head.reads, jobs.max(2) - 1));
            empty.restore(graph).filter(|_| holds.join().unwrap_or(false))
        })?;
        let mut exports = Exports::new(host.cache.clone(), repositories.clone(), host.log.clone());
        for Lookup { target, configuration, found } in &head.lookups {
            let found_now = match exports.start(target, configuration).ok()? {
                Some(lookup) => Found::of(exports.wait(lookup, &mut graph).ok()?.as_ref()),
                None => Found::NotEligible,
            };
            (found_now == *found).then_some(())?;
        }
        // Reading a root is what usually tells the store where its objects are.
        host.repositories.offer_git_objects();
        graph.saved_as = Some(SavedAs { name: name.into(), checksum: note.checksum });
        (host.graph, host.exports) = (graph, exports);
        host.log.message(Level::Debug, "The last analysis still holds");
        // Looking for the default target may have shown some already.
        let shown: Vec<_> = host.warnings.iter().map(identity).collect();
        let warnings = head.warnings.into_iter().map(|warning| warning.restore(&files));
        warnings.filter(|it| !shown.contains(&identity(it))).for_each(|it| host.show_warning(it));
        Some(head.results.into_iter().map(Kept::restore).collect())
    }

    /// Gives the note's checksum.
    fn keep(&mut self, name: &[u8], context: [u8; 32], results: &[Analysed]) -> Option<[u8; 32]> {
        let host = self.store.data_mut();
        let lookups = std::mem::take(&mut host.lookups).all;
        // The build is about to cache what was missed, and then the analysis is another.
        if lookups.iter().any(|lookup| lookup.found == Found::Nothing) {
            return None;
        }
        let mut files = Files::default();
        let head = Head {
            context,
            reads: host.repositories.take_reads(),
            lookups,
            warnings: host.warnings.iter().map(|it| Warning::save(it, &mut files)).collect(),
            results: results.iter().map(Kept::save).collect(),
        };
        let content = host.graph.save(files, postcard::to_allocvec(&head).ok()?).ok()?;
        host.cache.store().insert_snapshot(name, content).ok()
    }
}

fn identity(warning: &Diagnostic) -> (String, Vec<(String, u32)>) {
    let places = warning.labels.iter().map(|(at, _)| (at.source.name.clone(), at.span.start));
    (warning.message.clone(), places.collect())
}

impl Kept {
    fn save(result: &Analysed) -> Self {
        let ExportCounts { cached, uncached, not_eligible, .. } = result.exports;
        Self {
            origin: result.origin,
            artifacts: result.artifacts.clone(),
            runfiles: result.runfiles.clone(),
            tainted: result.tainted.clone(),
            exports: [cached, uncached, not_eligible],
        }
    }

    fn restore(self) -> Analysed {
        let Self { origin, artifacts, runfiles, tainted, exports } = self;
        let [cached, uncached, not_eligible] = exports;
        let exports = ExportCounts { cached, served: 0, uncached, not_eligible };
        Analysed { origin, artifacts, runfiles, tainted, exports, handle: None }
    }
}

impl Warning {
    fn save(warning: &Diagnostic, files: &mut Files) -> Self {
        let Diagnostic { message, labels, notes, help, .. } = warning.clone();
        let labels = labels.into_iter().map(|(place, text)| (files.save(&place), text)).collect();
        Self { message, labels, notes, help }
    }

    fn restore(self, files: &Files) -> Diagnostic {
        let Self { message, labels, notes, help } = self;
        let labels = labels.into_iter().filter_map(|(at, text)| Some((files.restore(at)?, text)));
        Diagnostic { message, labels: labels.collect(), notes, help, output: None }
    }
}
