//! Reads the spellings by which descriptions refer to targets, rules and expressions.

use belljar_path as path;

use crate::context::EvalContext;
use crate::error::{Result, error, quote, quote_all};
use crate::host::{RepositoryId, Span};
use crate::value::{ModuleId, NameKind, QualifiedName, RepositoryInfo, Str, TAGS, Value};

/// Reads `value`, which is written at `span` in the module `from`, as a name.
pub fn parse_name(
    cx: &mut EvalContext,
    from: ModuleId,
    value: &Value,
    span: Span,
) -> Result<QualifiedName> {
    use Value::String as S;
    let plain = |module, name: &Str| {
        Ok(QualifiedName { module, kind: NameKind::Plain, name: name.clone() })
    };
    if let S(name) = value {
        return plain(from, name);
    }
    let here = cx.names.module(from).clone();
    match value.as_list().map_or(&[][..], |list| list) {
        [S(module), S(name)] => plain(cx.module(here.repository, module), name),
        [S(tag), S(module), S(name)] if &**tag == "./" => {
            plain(cx.module(here.repository, &path::join(&here.path, module)), name)
        }
        [S(tag), S(repository), S(module), S(name)] if &**tag == "@" => {
            let repository = resolve_binding(cx, from, repository, span)?;
            plain(cx.module(repository, module), name)
        }
        [S(tag), module, S(name)]
            if let Some((kind, _)) = TAGS.iter().find(|(_, known)| *known == &**tag) =>
        {
            let is_here = |module: &Str| &**module == "." || *module == here.path;
            if !module.is_null() && !module.as_str().is_some_and(is_here) {
                return Err(error!("`{tag}` can refer only to its own module")
                    .label(span, format!("this names the module {}", cx.show(module)))
                    .help("write `null` in place of the module"));
            }
            Ok(QualifiedName { module: from, kind: *kind, name: name.clone() })
        }
        other => {
            let tag = other.first().and_then(Value::as_str).map_or("", |tag| tag);
            Err(error!("{} is not a name", cx.show(value))
                .label(span, "expected a name")
                .help(concat!(
                    r#"write "name", ["module", "name"], ["./", "module", "name"] "#,
                    r#"or ["@", "repository", "module", "name"]"#
                ))
                .suggest(tag, TAGS.map(|(_, tag)| tag)))
        }
    }
}

fn resolve_binding(
    cx: &EvalContext,
    from: ModuleId,
    name: &str,
    span: Span,
) -> Result<RepositoryId> {
    let RepositoryInfo { name: repository, bindings, .. } = cx.names.repository(from);
    let found = bindings.binary_search_by(|(open, _)| open.as_str().cmp(name));
    let open_names = || bindings.iter().map(|(open, _)| open.as_str());
    match found.map(|index| &bindings[index].1) {
        Ok(Ok(id)) => Ok(*id),
        Ok(Err(global)) => {
            let (name, global) = (quote(name), quote(global));
            Err(error!("the repository {global} is not defined")
                .label(span, format!("{name} is bound to {global}"))
                .help("add it to the repository configuration"))
        }
        Err(_) => {
            let repository = match &**repository {
                "" => "this repository".into(),
                named => format!("the repository {}", quote(named)),
            };
            Err(error!("{repository} has no binding {}", quote(name))
                .label(span, "unknown repository")
                .help(format!("its bindings are: {}", quote_all(open_names())))
                .suggest(name, open_names()))
        }
    }
}
