//! What mends a cause in the tool that let it in.

use belljar_diff::{Producer, particular_remedy};
use belljar_executor::Variation::{self, *};

use super::program;
use crate::cause::{FlawCause, clue};

/// Returns nothing for a program that we do not know. The clues in the bytes may still have a remedy.
pub fn for_process(
    cause: FlawCause,
    command: &[String],
    parents: &[Vec<String>],
) -> Option<&'static str> {
    let name = program(command);
    if let Some(remedy) = by_option(cause, command) {
        return Some(remedy);
    }
    let Some(variation) = cause.variation() else { return against_chance(name, command) };
    // A packager chooses the options of the tools that it runs.
    let packager =
        parents.first().and_then(|it| producer(program(it))).filter(|it| it.is_packager());
    let by_format = || particular_remedy(clue(variation)?, packager.or(producer(name))?);
    let by_language = (variation == DirectoryOrder && is_run_by("python", command))
        .then_some("put sorted(...) around what os.listdir, os.walk or glob gives");
    by_program(name, variation).or_else(by_format).or(by_language)
}

fn by_option(cause: FlawCause, command: &[String]) -> Option<&'static str> {
    // GCC stamps these outputs with the time and its process id, or with a random number.
    const STAMPED: [&str; 3] = ["-flto", "-fprofile-arcs", "-ftest-coverage"];
    let is_stamped = command.iter().any(|word| STAMPED.iter().any(|it| word.starts_with(it)));
    match cause.variation() {
        Some(CpuModel) if command.iter().any(|word| word.ends_with("=native")) => {
            Some("name a processor in place of `native`, as in -march=x86-64-v2")
        }
        None | Some(Pid) if is_stamped => Some("compile with -frandom-seed=OUTPUT"),
        Some(Clock) if is_stamped => {
            Some("compile with -frandom-seed=OUTPUT, and set SOURCE_DATE_EPOCH for __DATE__")
        }
        _ => None,
    }
}

fn by_program(name: &str, variation: Variation) -> Option<&'static str> {
    Some(match (name, variation) {
        ("find", DirectoryOrder) => "pipe it through `LC_ALL=C sort`",
        ("ls", DirectoryOrder) => "use `LC_ALL=C ls`, without -U or -f",
        ("make" | "gmake", Locale) => "wrap $(wildcard ...) in $(sort ...)",
        (_, Locale) => "set LC_ALL=C.UTF-8",
        ("date", Clock) => "use `date -u -d @$SOURCE_DATE_EPOCH`",
        ("date", Timezone) => "use `date -u`",
        ("gzip", Clock | InputMtime) => "use `gzip -n`",
        _ => return None,
    })
}

fn against_chance(name: &str, command: &[String]) -> Option<&'static str> {
    match name {
        "mktemp" => Some("use a fixed name for a file whose name is recorded"),
        _ if is_run_by("python", command) => {
            Some("if it follows the order of a set, sort that, or set PYTHONHASHSEED=0")
        }
        _ if is_run_by("perl", command) => {
            Some("if it follows the order of a hash, sort the keys, or set PERL_HASH_SEED=0")
        }
        _ => None,
    }
}

fn is_run_by(interpreter: &str, command: &[String]) -> bool {
    command.first().is_some_and(|it| program(std::slice::from_ref(it)).starts_with(interpreter))
}

fn producer(name: &str) -> Option<Producer> {
    Some(match name {
        "ar" | "ranlib" => Producer::Ar,
        "cc1" | "cc1plus" | "clang" | "clang++" => Producer::Cc,
        "cpio" => Producer::Cpio,
        "dpkg-deb" => Producer::Dpkg,
        "jar" => Producer::Jar,
        "compileall" | "py_compile" => Producer::Python,
        "rpmbuild" => Producer::Rpm,
        "rustc" => Producer::Rustc,
        "tar" => Producer::Tar,
        "zip" => Producer::Zip,
        _ => return None,
    })
}
