//! The synthetic files that describe the machine to a strict action, in place of the host's.

use std::path::Path;

use super::locale;
use crate::variation::{self, MachineProfile, Variation, Variations};

const CPUINFO: &str = "/proc/cpuinfo";

/// A path and its content.
pub type SyntheticFile = (&'static str, Vec<u8>);

pub fn etc(machine: &MachineProfile, network: bool) -> Vec<SyntheticFile> {
    let MachineProfile { user, id, host, .. } = machine;
    let root = "root:x:0:0:root:/root:/bin/sh";
    let nobody = "nobody:x:65534:65534::/nonexistent:/bin/false";
    let names = if *host == "localhost" { host.to_string() } else { format!("localhost {host}") };
    let sources = if network { "files dns" } else { "files" };
    let texts = [
        ("/etc/passwd", format!("{root}\n{user}:x:{id}:{id}::/tmp:/bin/sh\n{nobody}\n")),
        ("/etc/group", format!("root:x:0:\n{user}:x:{id}:\nnogroup:x:65534:\nnobody:x:65534:\n")),
        ("/etc/hosts", format!("127.0.0.1 {names}\n::1 {names}\n")),
        ("/etc/nsswitch.conf", format!("passwd: files\ngroup: files\nhosts: {sources}\n")),
    ];
    texts.into_iter().map(|(path, text)| (path, text.into())).collect()
}

/// What stands at a path that only a variation provides.
pub enum VariedEntry {
    File(Vec<u8>),
    Link(String),
}

/// The time zone and the locale, for a sandbox whose system comes from `root`.
pub fn regional(machine: &MachineProfile, root: &Path) -> Vec<(String, VariedEntry)> {
    let mut entries = Vec::new();
    if let Some((name, offset)) = machine.zone {
        // Java and ICU ignore the file, and take the zone's name from the link's target.
        let file = format!("/etc/zoneinfo/{name}");
        let content = time_zone(&format!("{:+03}", offset / 3600), offset);
        entries.push(("/etc/localtime".into(), VariedEntry::Link(file.clone())));
        entries.push((file, VariedEntry::File(content)));
    }
    if let Some(name) = machine.locale {
        let path = |category| format!("{}/{name}/{category}", variation::LOCALES);
        let files =
            locale::CATEGORIES.map(|(it, bytes)| (path(it), VariedEntry::File(bytes.into())));
        let classes = locale::character_classes(root).map(|it| VariedEntry::Link(it.into()));
        entries.extend(files.into_iter().chain(classes.map(|link| (path("LC_CTYPE"), link))));
    }
    entries
}

/// Encodes a time zone with a constant offset, in version 1 of the format of RFC 8536.
fn time_zone(name: &str, offset: i32) -> Vec<u8> {
    // The file has no indicators, leap seconds or transitions, and one named type of local time.
    let counts = [0, 0, 0, 0, 1, name.len() as u32 + 1].map(u32::to_be_bytes).concat();
    [&b"TZif"[..], &[0; 16], &counts, &offset.to_be_bytes(), &[0, 0], name.as_bytes(), &[0]]
        .concat()
}

/// The files that cover those of `/proc`, so that it agrees with the rewritten system calls.
pub fn proc(variations: Variations) -> Vec<SyntheticFile> {
    let mut files = Vec::new();
    if let Some(release) = variations.machine_profile().kernel {
        let version = variation::KERNEL_VERSION;
        files.extend([
            ("/proc/version", format!("Linux version {release} {version}\n")),
            ("/proc/sys/kernel/osrelease", format!("{release}\n")),
            ("/proc/sys/kernel/version", format!("{version}\n")),
        ]);
    }
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let mut processors =
        variations.contains(Variation::CpuModel).then(|| older_model(&read(CPUINFO)));
    if variations.contains(Variation::CpuCount) {
        let count = variation::varied_processors();
        processors = Some(cpuinfo(&processors.unwrap_or_else(|| read(CPUINFO)), count));
        files.push(("/proc/stat", stat(&read("/proc/stat"), count)));
    }
    files.extend(processors.map(|text| (CPUINFO, text)));
    files.into_iter().map(|(path, text)| (path, text.into())).collect()
}

/// Renames the processors, and takes away what x86-64-v2 lacks of the vector instructions.
fn older_model(real: &str) -> String {
    const NEWER: [&str; 6] = ["avx", "amx", "bmi", "fma", "f16c", "movbe"];
    let line = |line: &str| match line.split_once(':') {
        Some((key, _)) if key.trim() == "model name" => {
            format!("{key}: {}\n", variation::PROCESSOR_NAME)
        }
        Some((key, flags)) if key.trim() == "flags" => {
            let kept = flags.split(' ').filter(|flag| !NEWER.iter().any(|it| flag.starts_with(it)));
            format!("{key}:{}\n", Vec::from_iter(kept).join(" "))
        }
        _ => format!("{line}\n"),
    };
    real.lines().map(line).collect()
}

/// Repeats the description of the first real processor `count` times.
fn cpuinfo(real: &str, count: usize) -> String {
    let details = real.lines().skip(1).take_while(|line| !line.is_empty());
    let details: String = details.flat_map(|line| [line, "\n"]).collect();
    (0..count).map(|number| format!("processor\t: {number}\n{details}\n")).collect()
}

fn stat(real: &str, count: usize) -> String {
    let names = std::iter::once("cpu ".into()).chain((0..count).map(|it| format!("cpu{it}")));
    let processors = names.map(|name| format!("{name} 0 0 0 0 0 0 0 0 0 0\n"));
    let rest = real.lines().filter(|line| !line.starts_with("cpu")).map(|it| format!("{it}\n"));
    processors.chain(rest).collect()
}
