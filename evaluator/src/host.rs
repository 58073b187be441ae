//! All that the evaluator can ask of the world: the imports of `wit/`, as a trait, so that
//! tests can answer them natively.

/// wit-bindgen generates this code from `wit/`. The canonical ABI is made of raw pointers.
#[allow(unsafe_code, clippy::undocumented_unsafe_blocks)]
pub(crate) mod bindings {
    wit_bindgen::generate!({ path: "../wit", world: "evaluator", additional_derives: [PartialEq] });
}

pub use bindings::belljar::build::cas::{
    AbstractNode as ExportedNode, ExportKey, ExportName, ExportResult, Lookup,
    TargetResult as ExportedResult, Value as Exported,
};
pub use bindings::belljar::build::executor::{Action, Layer, Origin, OriginId};
pub use bindings::belljar::build::roots::{
    Description, DescriptionKind, Entry, EntryKind, Repository, RootError, SourceKind,
};
pub use bindings::belljar::build::types::{
    Artifact, Diagnostic, FileId, Label, RepositoryId, Span, Staged,
};
pub use bindings::exports::belljar::build::analysis::{
    ExportCounts, Format, Goal, Name, Options, Report, Subject, Summary,
};

/// Declares [`Host`] with a method for each import, and implements it by calling the imports.
macro_rules! imports {
    ($($interface:ident::$name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        /// Each method is the import of that name, and is documented in `wit/`.
        pub trait Host {
            $(fn $name(&self, $($argument: $type),*) $(-> $result)?;)*
        }

        #[cfg(target_arch = "wasm32")]
        pub(crate) struct WitHost;

        #[cfg(target_arch = "wasm32")]
        impl Host for WitHost {
            $(fn $name(&self, $($argument: $type),*) $(-> $result)? {
                bindings::belljar::build::$interface::$name($($argument),*)
            })*
        }
    };
}

imports! {
    roots::get_repository(id: RepositoryId) -> Repository;
    roots::read_description(repository: RepositoryId, kind: DescriptionKind, module: &str)
        -> Result<Description, RootError>;
    roots::list_directory(repository: RepositoryId, path: &str)
        -> Result<Vec<Entry>, RootError>;
    roots::identify_source(repository: RepositoryId, path: &str, kind: SourceKind)
        -> Result<Artifact, RootError>;

    imports::read_import(importer: FileId, path: &str) -> Result<Description, String>;

    cas::store_blob(content: &str) -> Artifact;
    cas::store_symlink(target: &str) -> Artifact;
    cas::sha256(bytes: &[u8]) -> Vec<u8>;
    cas::start_variables(target: &ExportName);
    cas::await_variables(target: &ExportName) -> Result<Vec<String>, Diagnostic>;
    cas::describe_export(target: &ExportName) -> Result<String, Diagnostic>;
    cas::start_lookup(key: &ExportKey) -> Option<Lookup>;
    cas::is_delegated(lookup: Lookup) -> bool;
    cas::await_lookup(lookup: Lookup) -> Result<Option<ExportResult>, Diagnostic>;
    cas::offer_export(lookup: Lookup, value: &ExportResult, depends_on: &[Lookup]);

    executor::declare_origin(origin: &Origin) -> OriginId;
    executor::declare_layer(entries: &[Staged]) -> Layer;
    executor::declare_action(action: &Action) -> Vec<Artifact>;
    executor::declare_tree(content: &[Layer]) -> Artifact;
    executor::declare_overlay(trees: &[Artifact], disjoint: bool) -> Artifact;
    executor::describe_artifact(artifact: Artifact) -> String;
    executor::is_tree(artifact: Artifact) -> bool;

    supervisor::enter_target(label: &str, definition: Option<Span>);
    supervisor::warn(warning: &Diagnostic);
}
