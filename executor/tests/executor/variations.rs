//! Each variation changes what it names, and nothing else.

use belljar_executor::{ObjectStore, SandboxLevel, StoredEntry, Variation, Variations};

use crate::rig::{Rig, assert_contains};
use crate::{Standalone, tests};

pub const TESTS: Standalone = tests![
    each_variation_changes_only_its_own_lines,
    the_pinned_clock_can_be_waited_for,
    what_could_not_be_varied_is_reported,
];

/// Each line begins with the one variation that may change it.
const PROBE: &str = "
    echo Clock $(date -u +%s.%N)
    echo Clock $(touch new; stat -c '%X %Y %Z' new)
    echo Clock $(./static)
    echo BuildPath $(pwd)
    echo User $(id -u) $(id -un) $(stat -c %U:%G new)
    echo Hostname $(uname -n)
    echo Kernel $(uname -rv)
    echo Kernel $(cat /proc/sys/kernel/osrelease)
    echo Umask $(stat -c %a new)
    echo Timezone $(date -d @0 +%FT%R%Z)
    echo DirectoryOrder $(find d -type f)
    echo CpuCount $(nproc)
    echo CpuCount $(getconf _NPROCESSORS_ONLN) $(grep -c ^processor /proc/cpuinfo)
    echo Pid $$
    echo InputMtime $(stat -c %Y d d/a)
    echo AddressLayout $(./static address)
    echo Nothing $(touch -d @0 old; stat -c %Y old) $(TZ=UTC0 date -d @0 +%R)";

const STATIC: &str = r#"
    #include <stdio.h>
    #include <sys/time.h>
    #include <time.h>
    int main(int count, char **words) {
        struct timeval now;
        gettimeofday(&now, 0);
        if (count > 1) printf("%p", &now); else printf("%ld %ld", time(0), now.tv_sec);
    }"#;

fn each_variation_changes_only_its_own_lines() {
    let rig = Rig::new(SandboxLevel::Strict);
    let compiled = rig.c("-static", STATIC).files(&["main"]).succeed();
    let (kind, id) = compiled.outputs[0].clone().unwrap();
    let mut inputs = rig.store.list(&rig.store.tree(&["d/c=", "d/a=", "d/b="])).unwrap();
    inputs.push(StoredEntry { name: "static".into(), kind, id });
    let inputs = rig.store.put_directory(inputs).unwrap();
    let probe = |variations| {
        let mut action = rig.sh(PROBE);
        action.inputs = inputs;
        action.variations = Some(variations);
        let outcome = action.succeed();
        assert_eq!((&outcome.unapplied[..], outcome.reordered), (&[][..], true));
        rig.text(outcome.stdout)
    };
    let baseline = probe(Variations::NONE);
    assert_eq!(probe(Variations::NONE), baseline);
    assert_contains(&baseline, "Clock 1613139022 1613139022\n");
    assert_contains(&baseline, "DirectoryOrder d/a d/b d/c\n");
    let sets = Variation::ALL.map(|variation| [variation].into_iter().collect());
    for variations in sets.into_iter().chain([Variations::ALL]) {
        for (usual, varied) in baseline.lines().zip(probe(variations).lines()) {
            let is_named = variations.iter().any(|it| usual.starts_with(&format!("{it:?} ")));
            assert_eq!(usual != varied, is_named, "{usual} | {varied} | {variations:?}");
        }
    }
}

fn the_pinned_clock_can_be_waited_for() {
    let rig = Rig::new(SandboxLevel::Strict);
    let mut action =
        rig.sh("start=$(date +%s); until [ $(date +%s) -gt $start ]; do sleep 0.5; done");
    action.variations = Some(Variations::NONE);
    action.succeed();
}

fn what_could_not_be_varied_is_reported() {
    let rig = Rig::new(SandboxLevel::Strict);
    let mut action =
        rig.c("", "#include <sys/ptrace.h>\nint main() { ptrace(PTRACE_TRACEME, 0, 0, 0); }");
    action.variations = Some(Variations::ALL);
    let unapplied: Vec<_> = action.succeed().unapplied.into_iter().map(|it| it.variation).collect();
    use Variation::{Clock, CpuCount, DirectoryOrder, Kernel};
    assert_eq!(unapplied, [Clock, Kernel, DirectoryOrder, CpuCount]);

    let landlock = Rig::new(SandboxLevel::Landlock);
    let mut action = landlock.sh("");
    action.variations = Some(Variations::NONE);
    assert_contains(&action.error(), "an audit needs namespaces");
}
