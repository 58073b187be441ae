//! Tells one kind of processor from another.

use std::collections::BTreeSet;

use super::Sha256;

pub const CPUINFO: &str = "/proc/cpuinfo";

/// These fields say what a processor is and can do, on x86 and on Arm. The others say how many
/// there are and how fast they run at the moment.
const FIELDS: [&str; 13] = [
    "vendor_id",
    "cpu family",
    "model",
    "model name",
    "stepping",
    "cache size",
    "flags",
    "CPU implementer",
    "CPU architecture",
    "CPU variant",
    "CPU part",
    "CPU revision",
    "Features",
];

/// Hashes what the text of [`CPUINFO`] says of the kinds of processor that the machine has.
pub fn identify(cpuinfo: &str) -> Sha256 {
    let is_telling =
        |line: &&str| line.split_once(':').is_some_and(|(name, _)| FIELDS.contains(&name.trim()));
    let lines: BTreeSet<_> = cpuinfo.lines().filter(is_telling).collect();
    Sha256::of(Vec::from_iter(lines).join("\n").as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn features_count_but_speed_and_number_do_not() {
        let core = |number, speed, flags| {
            format!(
                "processor\t: {number}\nmodel\t\t: 85\ncpu MHz\t\t: {speed}\nflags\t\t: {flags}\n\n"
            )
        };
        let one = identify(&core(0, 800, "sse avx"));
        assert_eq!(one, identify(&(core(0, 3000, "sse avx") + &core(1, 1200, "sse avx"))));
        assert_ne!(one, identify(&core(0, 800, "sse")));
    }
}
